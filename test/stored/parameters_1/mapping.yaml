/**/scan_registration:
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
    restart_after: 5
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
/**/place_matching:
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
    max_gap: 10.0
    max_speed: 50.0
    keyframe_spacing: 0.0
    keyframe_turn: 0.6
    drift: 0.1
    min_likeness: 0.17
    proposals: 2
    match_neighbours: false
    max_keyframes: 10000
    map_voxel: 0.0
    base_frame: ""
    robot: ""
    publish_tf: true
    qos: "auto"
    autostart: true
    threads: 3
    tf_rate: 20.0
    tf_lead: 0.2
    queue_size: 20
    map_rate: 0.5
    save_file: "map.pcd"
    save_folder: "~/.ros/place_matching"
/**/loop_closure:
  ros__parameters:
    method: "auto"
    noise_bound: 0.0
    noise_range: [0.0, 0.0]
    deadline: 0.0
    trust_odometry: true
    max_gap: 10.0
    max_speed: 50.0
    keyframe_distance: 0.5
    keyframe_angle: 0.2
    max_held: 100000
    map_frame: "map"
    odom_frame: ""
    graph_file: "graph.jsonl"
    graph_folder: "~/.ros/loop_closure"
    state_file: ""
    publish_tf: true
    qos: "auto"
    autostart: true
    threads: 3
    tf_rate: 20.0
    tf_lead: 0.2
    path_rate: 1.0
