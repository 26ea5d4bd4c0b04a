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

    # Odometry against keyframes, or localisation in a map. Takes one of keyframe, map.
    reference: "keyframe"

    # The cloud file to localise in. Empty takes the map from the topic `map`. Takes text.
    map_file: ""

    # Search globally on every scan, instead of tracking. Takes true or false.
    always_search: false

    # Tracking gives way to a global search when less of the surfaces agree. Takes a number from 0.1
    # to 1.
    min_overlap: 0.2

    # A scan becomes the keyframe when less of its surfaces agree with the last one. Takes a number
    # from 0 to 1.
    keyframe_overlap: 0.35

    # A scan also becomes the keyframe this far from the last one. 0 takes 15 voxels. Takes a number
    # from 0 up (m).
    keyframe_distance: 0.0

    # After this many lost scans in a row, odometry starts again from its last pose, with a huge
    # covariance. 0 stays lost until a scan fits or `~/reset` is called. Takes a whole number from 0
    # to 1e+06.
    restart_after: 0

    # The frame whose pose is reported. Empty takes the cloud's own frame. Takes text.
    base_frame: ""

    # The odometry frame. In a map, empty sends TF from the map straight to the base. Takes text.
    odom_frame: "odom"

    # The frame of `map_file`. A map on the topic brings its own. Takes text.
    map_frame: "map"

    # A TF frame whose z is up, used when there is no IMU. Empty takes `odom_frame` in a map, else
    # none. Takes text.
    gravity_frame: ""

    # How long a scan waits for its transforms. Takes a number from 0 to 5 (s).
    transform_timeout: 0.1

    # Publish the transform on /tf. Takes true or false.
    publish_tf: true

    # Reliability of the main input. auto is reliable when every publisher is, and else best effort.
    # Takes one of auto, reliable, best_effort.
    qos: "auto"

    # Configure and activate at start, with no lifecycle manager. Takes true or false.
    autostart: true

    # The most threads that a solve uses. 0 takes one for each core. Takes a whole number from 0 to
    # 1024.
    threads: 0

    # Inputs that may wait for the solver. Older ones are dropped and counted. Takes a whole number
    # from 1 to 1000.
    queue_size: 1

    # The folder that a `map_file` cannot leave if it is set while the node runs. Takes text, at
    # launch only.
    map_folder: "~/.ros/place_matching"
