# For each folder here. A type's hash covers only the names and types of its fields, so these
# are the same messages as the real packages', which the ROS 2 wheels lack.
# Those are in ros2/geometry2, Livox-SDK/livox_ros_driver2, introlab/rtabmap_ros and MIT-SPARK/pose_graph_tools.
cmake_minimum_required(VERSION 3.20)
project(${PACKAGE})

find_package(ament_cmake REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(std_msgs REQUIRED)

# Python needs none of the C++ type support, which takes the longest to build.
list(FILTER AMENT_EXTENSIONS_rosidl_generate_idl_interfaces EXCLUDE REGEX "^rosidl_[a-z_]*_cpp:")

file(GLOB definitions RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} msg/*.msg)
rosidl_generate_interfaces(${PROJECT_NAME} ${definitions} DEPENDENCIES geometry_msgs std_msgs)
ament_package()
