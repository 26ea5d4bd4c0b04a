# scan_registration in place of AMCL and the map server. docs/robot.md#nav2 explains it.
/**/scan_registration:
  ros__parameters:
    reference: "map"

    # The occupancy grid goes out on `map`, latched, as Nav2's static layer expects.
    nav2: true

    # The frames of Nav2's own parameter file.
    map_frame: "map"
    odom_frame: "odom"
    base_frame: "base_link"

    # As AMCL's transform_tolerance. Nav2's controller gives up on a transform after 0.1 s.
    tf_lead: 0.5
    tf_rate: 20.0

    # Past this, map to odom ends, and Nav2 stops the robot.
    max_uncertainty: 1.0

    # Set the second to your robot's height. 0 chooses a value.
    obstacle_heights: [0.0, 0.0]
