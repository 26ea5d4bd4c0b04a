/**:
  ros__parameters:
    method: "auto"
    noise_bound: 0.0
    noise_range: [0.0, 0.0]
    deadline: 0.0
    estimate_scale: false
    certify: false
    start: "least_squares"
    group_size: 0
    polish: false
    tree: "a_star"
    seed: 0
    model: "rigid"
    rectified: false
    two_cameras: false
    principal_point: [0.0, 0.0]
    source_frame: "source"
    base_frame: ""
    invert: false
    transform_timeout: 0.1
    publish_tf: true
    qos: "auto"
    autostart: true
    threads: 3
    queue_size: 1
