# Written by scripts/write_settings.py from the declarations in the code.
# Copy it to make your own. A parameter can also be set while the node runs, unless it says otherwise.
/**:
  ros__parameters:
    # How false matches are thrown out. Takes one of auto, gnc_mint, adapt_mint, gnc_tls, gnc_gm,
    # adapt_mc, adapt_mts, greedy, ransac, levelled_bnb, gtm.
    method: "auto"

    # The largest error of a true match. 0 estimates it. Takes a number from 0 up (m).
    noise_bound: 0.0

    # Brackets an estimated noise bound. An end at 0 comes from the data's scale. Takes two numbers
    # from 0 up, the lower first (m).
    noise_range: [0.0, 0.0]

    # Ends a search with its best result so far. 0 sets no limit. Takes a number from 0 up (s).
    deadline: 0.0

    # Clouds are thinned to this size, and every other length follows from it. 0 chooses one. Takes
    # a number from 0 up (m).
    voxel: 0.0

    # Drops nearer points, such as the robot's own body. Takes a number from 0 up (m).
    min_range: 0.0

    # Drops farther points. 0 keeps them all. Takes a number from 0 up (m).
    max_range: 0.0

    # Where up comes from: gravity if known and else the scan's surfaces; always the surfaces; or
    # nowhere, which solves in 6DOF. Takes one of auto, surfaces, none.
    levelling: "auto"

    # Source keypoints to match. More finds smaller overlaps, more slowly. Takes a whole number from
    # 100 to 20000.
    keypoints: 1000

    # Competing poses to check against the geometry. Takes a whole number from 4 to 64.
    hypotheses: 8

    # Refuses a pose that puts more than this share of the surfaces where the other scan saw empty
    # space. Raise it where much of the scene moves. Takes a number from 0.01 to 1.
    max_conflict: 0.15

    # A robot that has moved during a longer silence on `odom` starts a new part. Takes a number
    # from 0 up (s).
    max_gap: 10.0

    # A faster jump on `odom` starts a new part. Takes a number from 0 up (m/s).
    max_speed: 50.0

    # A scan is matched, and may be kept, this far from the last one. 0 takes 15 voxels. Takes a
    # number from 0 up (m).
    keyframe_spacing: 0.0

    # A scan is also matched after this turn. Takes a number from 0.05 up (rad).
    keyframe_turn: 0.6

    # The odometry's largest error, as a share of the way. Revisits are sought that far off. Takes a
    # number from 0 to 10.
    drift: 0.1

    # How alike two places must look from above to be measured. Unrelated ones score about 0.1.
    # Lower values cost time, not safety. Takes a number from 0 to 1.
    min_likeness: 0.17

    # The most revisits that are measured for one scan. Takes a whole number from 0 to 20.
    proposals: 2

    # Also measures each matched scan against the one before, which straightens wheel odometry
    # between revisits. Leave it off where `odom` comes from the same scans. Takes true or false.
    match_neighbours: false

    # Past this many, places are still matched but no new one is kept. Takes a whole number from 1
    # to 1e+06.
    max_keyframes: 10000

    # The map is thinned to this size. 0 takes `voxel`. Takes a number from 0 up (m).
    map_voxel: 0.0

    # The frame whose pose `odom` gives. Empty takes the messages' `child_frame_id`. Takes text.
    base_frame: ""

    # This robot's name in a team that shares one `loop_closure`. Empty works alone. Takes text, at
    # launch only.
    robot: ""

    # In a team, publish map to this robot's odom on /tf. Takes true or false.
    publish_tf: true

    # Reliability of the main input. auto is reliable when every publisher is, and else best effort.
    # Takes one of auto, reliable, best_effort.
    qos: "auto"

    # Configure and activate at start, with no lifecycle manager. Takes true or false.
    autostart: true

    # The most threads that a solve uses. 0 takes one for each core. Takes a whole number from 0 to
    # 1024.
    threads: 0

    # How often map to odom is sent. Takes a number from 0.1 to 1000 (Hz).
    tf_rate: 20.0

    # How far ahead map to odom is stamped, so that lookups need not wait for it. Takes a number
    # from 0 to 10 (s).
    tf_lead: 0.2

    # Chosen scans that may wait to be matched. Older ones are dropped and counted. Takes a whole
    # number from 1 to 1000.
    queue_size: 20

    # The highest rate of `~/map`. Takes a number from 0.001 to 100 (Hz).
    map_rate: 0.5

    # What `~/save_map` writes, inside `save_folder`: a .pcd or .ply. Takes text.
    save_file: "map.pcd"

    # The folder that `save_file` cannot leave. Takes text, at launch only.
    save_folder: "~/.ros/place_matching"
