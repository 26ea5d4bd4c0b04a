# Written by scripts/write_settings.py from the declarations in the code.
# Copy it to make your own. A parameter can also be set while the node runs, unless it says otherwise.
/**:
  ros__parameters:
    # How false loop closures are thrown out. Takes one of auto, gnc_mint, adapt_mint, gnc_tls,
    # gnc_gm, adapt_mc, adapt_mts, greedy.
    method: "auto"

    # The largest error of a true edge, in its stated standard deviations. 0 estimates it. Takes a
    # number from 0 up.
    noise_bound: 0.0

    # Brackets an estimated noise bound. An end at 0 comes from the data. Takes two numbers from 0
    # up, the lower first.
    noise_range: [0.0, 0.0]

    # Ends a search with its best result so far. 0 sets no limit. Takes a number from 0 up (s).
    deadline: 0.0

    # Never reject an odometry edge. Takes true or false.
    trust_odometry: true

    # A robot that has moved during a longer silence on `odom` starts a new part. Takes a number
    # from 0 up (s).
    max_gap: 10.0

    # A faster jump on `odom` starts a new part. Takes a number from 0 up (m/s).
    max_speed: 50.0

    # A pose on `odom` joins the graph this far from the last one that did. Takes a number from
    # 0.001 up (m).
    keyframe_distance: 0.25

    # A pose on `odom` also joins the graph after this turn. Takes a number from 0.001 to 1 (rad).
    keyframe_angle: 0.2

    # Candidates that may wait for their poses. Older ones are dropped and counted. Takes a whole
    # number from 0 to 1e+06.
    max_held: 100000

    # The frame of the corrected poses. Takes text.
    map_frame: "map"

    # The odometry frame. Empty takes that of the `odom` messages, or else odom. Takes text.
    odom_frame: ""

    # What `~/save_graph` writes and `~/load_graph` reads, inside `graph_folder`. Takes text.
    graph_file: "graph.jsonl"

    # The folder that `graph_file` cannot leave. Takes text, at launch only.
    graph_folder: "~/.ros/loop_closure"

    # Stores the input as it comes, and is resumed from at start. Empty stores nothing. Takes text,
    # at launch only.
    state_file: ""

    # Publish the transform on /tf. Takes true or false.
    publish_tf: true

    # Reliability of the main input. auto is reliable when every publisher is, and else best effort.
    # Takes one of auto, reliable, best_effort.
    qos: "auto"

    # Configure and activate at start, with no lifecycle manager. Takes true or false.
    autostart: true

    # How often map to odom is sent. Takes a number from 0.1 to 1000 (Hz).
    tf_rate: 20.0

    # How far ahead map to odom is stamped, so that lookups need not wait for it. Takes a number
    # from 0 to 10 (s).
    tf_lead: 0.2

    # The highest rate of `~/path` and `~/markers`. Takes a number from 0.01 to 100 (Hz).
    path_rate: 1.0
