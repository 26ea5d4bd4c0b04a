# The words of docs/topics.md. Run scripts/write_topics.py after a change here or in a node's topics.
scan_registration:
  in:
    points: The scans, in the sensor's frame, or Livox's CustomMsg. `more_points` adds topics, and `use_odom` adds `odom`
    scan: A [2D laser's](lasers.md) scans, in their place. `sensor` chooses between the two
    map: The map, as a cloud. With `map_file` it is ignored, and subscribed to only if a cloud is published there. With `nav2` the [grid](robot.md#the-grid) goes out here instead
    imu: Optional. It aids odometry. Gravity comes from the orientation, or else from the mean acceleration within 0.5 s
    fix: Optional, in a map with a datum. Satellite fixes, which [shorten the search](maps.md#satellite-fixes) for a pose
    initialpose: Optional, in a map. Where to track from, which settles a place that is `ambiguous`. Its height is found from the map
    /tf: Odometry, which also aids the scans, and `gravity_frame`. Interpolated, never extrapolated
    /tf_static: The sensor's mounting
  out:
    ~/pose: The base. In odometry the covariance grows with the way
    ~/odometry: The same, with the velocity in the base's frame
    ~/predicted: The same at each message of the wheels or the IMU, between scans. Only while it has a subscriber
    ~/fix: In a map with a datum, the base's place on the earth. The covariance includes the datum's
    ~/aligned: The thinned scan at its pose. Clouds go out as float32, which is coarse at UTM coordinates; poses are exact
    ~/reference: The keyframe or map in use
    ~/markers: A search's true matches, and how the scan was solved
    /tf: '`odom_frame` to `base_frame`, unless `use_odom` is true; in a map `map_frame` to `odom_frame`, at `tf_rate`, stamped `tf_lead` ahead, and with a datum `earth_frame` to `map_frame`. Nothing if `publish_tf` is false'
    /diagnostics: After each solve, and every second
  service:
    ~/reset: Forgets the pose and the local map, and keeps a map to localise in

place_matching:
  in:
    points: The scans, in the sensor's frame
    scan: A [2D laser's](lasers.md) scans, in their place
    odom: The base, interpolated at each scan's stamp. Its z axis is taken for up
    /tf: The sensor on the base, if it moves there
    /tf_static: The sensor on the base
    loop_closure/path: The corrected path
    loop_closure/poses: In a [team](mapping.md#teams), in place of the path. With `map_database`, beside it
    keyframes: In a team, those of the other robots
  out:
    loop_candidates: "[Edges](loop_closure.md#edges) between two stamps, with the registration's covariance"
    ~/map: The keyframes under the corrected path, at most at `map_rate`, and only while it has a subscriber. With `nav2`, the [grid](robot.md#the-grid) goes out on `map` too
    odometry_edges: In a team, this robot's odometry
    keyframes: In a team. The frame is the key; x, y and z are in the base's frame, and `vp_x`, `vp_y` and `vp_z` are the sensor's position
    /tf: In a team, the map to this robot's odometry frame, unless `publish_tf` is false
    /diagnostics: After each match, and every second
  service:
    ~/save_map: Writes [the map's files](maps.md#saving) under the name `save_file`, which cannot leave `save_folder`
    ~/reset: Forgets the keyframes. A `map_database` is kept under a number

loop_closure:
  in:
    odom: The base in the odometry frame
    odometry_edges: The odometry as [edges](loop_closure.md#edges), if the front end has keyframes of its own
    loop_candidates: Edges that may be false
    fix: '[Satellite fixes](gnss.md), which may be false'
    /tf_static: The antenna's place on the robot. From the first fix on, `/tf` is followed too
    pose_graph: Odometry and candidates from [Kimera or Hydra](loop_closure.md#other-front-ends), where the message package is installed
    map_graph: The same from RTAB-Map
  out:
    ~/accepted: A true candidate as it came, at its first verdict and at each change
    ~/rejected: The same for a false one
    ~/accepted_fixes: A true fix as it came, at its first verdict and at each change
    ~/rejected_fixes: The same for a false one
    ~/pose: The newest pose in `map_frame`, with the stamp of its odometry
    ~/fix: The same pose's place on the earth, while the map has a datum
    ~/path: The poses that are connected to the map, one robot after another, at most at `path_rate`
    ~/poses: The same poses and those of `map_database`, each with its key as `child_frame_id`, while it has a subscriber
    ~/markers: Accepted loops in green, rejected ones in red
    /tf: '`map_frame` to `odom_frame`, at `tf_rate`, stamped `tf_lead` ahead. Only this jumps when a loop closes. With a datum, also `earth_frame` to `map_frame`'
    /diagnostics: On a change, and every second
  service:
    ~/save_graph: Writes `graph_file`, which cannot leave `graph_folder`
    ~/load_graph: Reads `graph_file`
    ~/reset: Starts an empty graph, also without what `map_database` held

match_estimation:
  in:
    matches: One point a match. Fields have any order, case, type and [layout](formats.md#pointcloud2-messages); others are ignored
    camera_info: The latest one is used. A latched one is heard too
    source_camera_info: With `two_cameras`, that of image 1, as of a stereo rig's other camera
    /tf: '`base_frame`, `gravity_frame`, and which frames have a parent already'
    /tf_static: The same
  out:
    ~/pose: The pose, in the [frames](match_estimation.md#frames) of the matches
    ~/poses: With `all_models`, the pose of [each body](match_estimation.md#several-models), the largest first
    ~/model: The model as `fit` returns it, row by row in `position`, named `m11 m12 ...` or `x1 x2 ...`. A `panorama` adds `focal_length`. This is the standard message for stamped, named numbers
    ~/inliers: The inliers as they came, with their `index` in the input
    ~/markers: Inliers, outliers and the verdict. Keypoints lie on the optical frame's plane z = 1
    /tf: A metric pose, from the frame of the matches to `source_frame` or `base_frame`, unless `publish_tf` is false
    /diagnostics: After each solve, and every second
  service:
    ~/reset: Forgets the latest matches, and keeps the calibration
image_matching:
  in:
    image: Mono, RGB, BGR, Bayer or YUV 4:2:2
    depth: Optional. Registered to the image, as 16UC1 millimetres or 32FC1 metres
    camera_info: Needed with depth. A latched one is heard too
    /tf: '`base_frame`'
    /tf_static: The same
  out:
    matches: Those of each image with the [keyframe](match_estimation.md#images)
    /diagnostics: After each image, and every second
  service:
    ~/reset: Forgets the keyframe, so that `odom_frame` starts again at the next image
