# The type hash covers names and types, so this is the same message as geometry2's.
geometry_msgs/TransformStamped[] transforms
