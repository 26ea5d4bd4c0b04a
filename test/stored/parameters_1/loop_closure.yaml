/**:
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
