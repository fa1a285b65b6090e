# Pass it after ekf.yaml, as launch/two_cameras.launch.py does.
/**:
  ros__parameters:
    pose1: pnp_front/pose
    pose1_config: [true, true, true, true, true, true,
                   false, false, false, false, false, false, false, false, false]
    pose1_queue_size: 10
