# Lets colcon build the crate with cargo, and installs it as a ROS 2 package.
cmake_minimum_required(VERSION 3.16)
project(pnp_obs LANGUAGES NONE)
find_package(ament_cmake REQUIRED)

find_program(CARGO cargo HINTS "$ENV{HOME}/.cargo/bin")
if(NOT CARGO)
  message(FATAL_ERROR "cargo is missing; install Rust with rustup first")
endif()
set(target_dir "${CMAKE_CURRENT_BINARY_DIR}/cargo")
if(DEFINED ENV{CARGO_TARGET_DIR})
  set(target_dir "$ENV{CARGO_TARGET_DIR}")
endif()
get_filename_component(crate "${CMAKE_CURRENT_SOURCE_DIR}" REALPATH)

# r2r does not know Kilted by name. It makes its bindings from the installed headers, and the little
# that it does choose by name is the same for Jazzy and for the distributions after Kilted.
string(REPLACE kilted jazzy r2r_distro "$ENV{ROS_DISTRO}")

# r2r would otherwise generate code for every message package that is installed.
file(STRINGS scripts/support/message-packages.txt message_packages)
string(REPLACE ";" "$<SEMICOLON>" message_packages "${message_packages}")
add_custom_target(cargo_build ALL
  COMMAND "${CMAKE_COMMAND}" -E env "IDL_PACKAGE_FILTER=${message_packages}" "ROS_DISTRO=${r2r_distro}"
    "${CARGO}" build --release --locked --features ros --target-dir "${target_dir}"
  WORKING_DIRECTORY "${crate}"
  VERBATIM)

install(PROGRAMS "${target_dir}/release/pnp_node" "${target_dir}/release/pnp_obs" DESTINATION lib/${PROJECT_NAME})
install(PROGRAMS "${target_dir}/release/pnp_obs" DESTINATION bin)
install(DIRECTORY config launch DESTINATION share/${PROJECT_NAME} PATTERN __pycache__ EXCLUDE)

# `colcon test` checks the installed executables. scripts/test has the whole suite.
enable_testing()
add_test(NAME main_job COMMAND "${crate}/test/main_job.sh" "${CMAKE_INSTALL_PREFIX}/lib/${PROJECT_NAME}")

ament_package()
