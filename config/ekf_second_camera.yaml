# Pass it after ekf.yaml, as launch/two_cameras.launch.py does.
/**:
  ros__parameters:
    pose2: pnp_front/pose
    pose2_config: [true, true, true, true, true, true,
                   false, false, false, false, false, false, false, false, false]
    pose2_queue_size: 10
