# Written by scripts/write_settings.py from the declarations in the code.
# Copy it to make your own. A parameter can also be set while the node runs, unless it says otherwise.
/**/image_matching:
  ros__parameters:
    # The keypoints come from rectified images: use P of `camera_info`, and not K and D. Takes true
    # or false.
    rectified: false

    # The keypoints. ORB is quicker, and less exact. Takes one of sift, orb.
    features: "sift"

    # The most in an image. Takes a whole number from 100 to 20000.
    keypoints: 1500

    # An image becomes the keyframe when this share of the keyframe's most matches is left. 1 takes
    # each. Takes a number from 0 to 1.
    keyframe_share: 0.5

    # Nearer keypoints are left out, as the robot's own body. Takes a number from 0 up (m).
    min_range: 0.0

    # The most between the stamps of an image and its depth. Takes a number from 0 to 1 (s).
    depth_offset: 0.02

    # With depth, the fixed frame of the matches' points. Takes text.
    odom_frame: "odom"

    # The frame at whose first pose `odom_frame` lies. Empty takes the camera, with x forward and z
    # up. Takes text.
    base_frame: ""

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

/**/match_estimation:
  ros__parameters:
    # How false matches are thrown out. Takes one of auto, gnc_mint, adapt_mint, gnc_tls, gnc_gm,
    # adapt_mc, adapt_mts, greedy, ransac, levelled_bnb, gtm, ibco, tree_search.
    method: "auto"

    # The largest error of a true match, in the residual's unit. 0 estimates it. Takes a number from
    # 0 up.
    noise_bound: 0.0

    # Brackets an estimated noise bound. An end at 0 comes from the data's scale. Takes two numbers
    # from 0 up, the lower first.
    noise_range: [0.0, 0.0]

    # Ends a search with its best result so far. 0 sets no limit. Takes a number from 0 up (s).
    deadline: 0.0

    # Lets the model `rigid` scale the source as well. Takes true or false.
    estimate_scale: false

    # Proves that the final least-squares solve is the global one, where the model can. Takes true
    # or false.
    certify: false

    # What GNC, ADAPT and Greedy begin with: all measurements, or those near RANSAC's model. Takes
    # one of least_squares, ransac.
    start: "least_squares"

    # How many more measurements ADAPT may reject in each step. 0 sets no limit. Takes a whole
    # number from 0 to 1e+09.
    group_size: 0

    # Runs IBCO from the method's result, which never lowers the consensus. Takes true or false.
    polish: false

    # How `tree_search` explores: by A*, or breadth first as the fixed-parameter algorithm does.
    # Takes one of a_star, fixed_parameter.
    tree: "a_star"

    # Seeds the random samples of `ransac` and `auto`. Takes a whole number from 0 to 2.14748e+09.
    seed: 0

    # The keypoints come from rectified images: use P of `camera_info`, and not K and D. Takes true
    # or false.
    rectified: false

    # What to fit. The fields of `matches` are named as its columns. Takes one of rigid, levelled,
    # mesh, shape, absolute_pose, homography, fundamental, essential, planar_motion, panorama,
    # triangulation, linear.
    model: "rigid"

    # Finds every plane or body, as `fit_many` does. None goes onto TF. Takes true or false.
    all_models: false

    # Image 1 has a camera of its own, on `source_camera_info`. Takes true or false.
    two_cameras: false

    # Of both images of a `panorama`. 0 0 takes it from `camera_info`, calibrated or not. Takes two
    # numbers from 0 up, x and y (px).
    principal_point: [0.0, 0.0]

    # The frame of the source points of 3D matches. The message's own is that of the target. Takes
    # text.
    source_frame: "source"

    # A frame fixed by TF to the source or the camera, to report in its place. Empty takes none.
    # Takes text.
    base_frame: ""

    # For `absolute_pose` in a map whose z is up: a TF frame whose z is up too. Empty takes none.
    # Takes text.
    gravity_frame: ""

    # Report the target in the source's frame. For `essential`, that is the motion from 1 to 2.
    # Takes true or false.
    invert: false

    # How long matches wait for TF. Takes a number from 0 to 5 (s).
    transform_timeout: 0.1

    # Reliability of the main input. auto is reliable when every publisher is, and else best effort.
    # Takes one of auto, reliable, best_effort.
    qos: "auto"

    # Configure and activate at start, with no lifecycle manager. Takes true or false.
    autostart: true

    # The most threads that a solve uses. 0 takes one for each core. Takes a whole number from 0 to
    # 1024.
    threads: 0

    # Publish the transform on /tf. Takes true or false.
    publish_tf: true

    # Inputs that may wait for the solver. Older ones are dropped and counted. Takes a whole number
    # from 1 to 1000.
    queue_size: 1
