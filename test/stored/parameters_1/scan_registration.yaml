/**:
  ros__parameters:
    method: "auto"
    noise_bound: 0.0
    noise_range: [0.0, 0.0]
    deadline: 0.0
    voxel: 0.0
    min_range: 0.0
    max_range: 0.0
    levelling: "auto"
    keypoints: 1000
    hypotheses: 8
    max_conflict: 0.15
    deskew: true
    reference: "keyframe"
    map_file: ""
    always_search: false
    min_overlap: 0.2
    keyframe_overlap: 0.35
    keyframe_distance: 3.0
    restart_after: 0
    base_frame: ""
    odom_frame: "odom"
    map_frame: "map"
    gravity_frame: ""
    transform_timeout: 0.1
    publish_tf: true
    qos: "auto"
    autostart: true
    threads: 3
    queue_size: 1
    map_folder: "~/.ros/place_matching"
