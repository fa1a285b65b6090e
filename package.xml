<?xml version="1.0"?>
<package format="3">
  <name>pnp_obs</name>
  <version>0.1.0</version>
  <description>Pose with a checked covariance from a camera over AprilTags, for robot_localization</description>
  <maintainer email="maintainers@pnp-obs.invalid">pnp_obs maintainers</maintainer>
  <license>MIT</license>

  <!-- Rust comes from rustup: the distributions' cargo is too old. -->
  <buildtool_depend>ament_cmake</buildtool_depend>
  <buildtool_depend>pkg-config</buildtool_depend>
  <build_depend>clang</build_depend>
  <build_depend>libclang-dev</build_depend>
  <build_depend>nasm</build_depend>

  <!-- libapriltag is linked if it is installed, and otherwise built from the copy in its crate. -->
  <depend>libopencv-dev</depend>
  <depend>libsqlite3-dev</depend>
  <depend>libzstd-dev</depend>
  <depend>rcl</depend>
  <depend>rcl_action</depend>
  <depend>action_msgs</depend>
  <depend>builtin_interfaces</depend>
  <depend>diagnostic_msgs</depend>
  <depend>geometry_msgs</depend>
  <depend>nav_msgs</depend>
  <depend>rcl_interfaces</depend>
  <depend>rosgraph_msgs</depend>
  <depend>sensor_msgs</depend>
  <depend>std_msgs</depend>
  <depend>tf2_msgs</depend>
  <depend>unique_identifier_msgs</depend>
  <depend>visualization_msgs</depend>

  <exec_depend>ament_index_python</exec_depend>
  <exec_depend>launch</exec_depend>
  <exec_depend>launch_ros</exec_depend>
  <exec_depend>python3-yaml</exec_depend>
  <exec_depend>robot_localization</exec_depend>
  <exec_depend>ros2launch</exec_depend>

  <export>
    <build_type>ament_cmake</build_type>
  </export>
</package>
