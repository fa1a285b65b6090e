# robot_localization's EKF over pnp/pose and an IMU. It publishes odometry/filtered and map -> base_link.
/**:
  ros__parameters:
    frequency: 50.0
    sensor_timeout: 0.1
    two_d_mode: false
    publish_tf: true

    # There is no odometry frame. With world_frame odom, poses in map would be silently ignored.
    world_frame: map
    odom_frame: map
    map_frame: unused
    base_link_frame: base_link

    # A pose arrives after IMU samples that are newer than its image.
    smooth_lagged_data: true
    history_length: 0.5

    # The flags are x, y, z; roll, pitch, yaw; their six velocities; and three accelerations.
    pose0: pnp/pose
    pose0_config: [true, true, true, true, true, true,
                   false, false, false, false, false, false, false, false, false]
    pose0_queue_size: 10
    # This passes 99% of good six-axis poses; 3.0 would reject 17%.
    pose0_rejection_threshold: 4.1

    # The IMU's frame needs a transform to base_link, or it is silently ignored.
    imu0: imu/data
    imu0_config: [false, false, false, false, false, false,
                  false, false, false, true, true, true, true, true, true]
    imu0_queue_size: 50
    imu0_remove_gravitational_acceleration: true

    # The diagonals, in the order of the flags. A quadrotor's rates and accelerations change quickly,
    # and the filter's model leaves out what turning does to the body's velocity.
    process_noise_covariance: [1.0e-3, 1.0e-3, 1.0e-3, 1.0e-3, 1.0e-3, 1.0e-3,
                               0.5, 0.5, 0.5, 1.0, 1.0, 1.0, 10.0, 10.0, 10.0]
    # Wide, or the first pose would be rejected for being far from the origin.
    initial_estimate_covariance: [100.0, 100.0, 100.0, 9.0, 9.0, 9.0,
                                  1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0]
