# Every setting of pnp_node and pnp_obs, at its built-in default.
# Your own file needs only the keys that you change. A relative path is relative to the file it is in.
/**:
  ros__parameters:
    camera:
      # Calibration: ROS camera YAML, Kalibr camchain or OpenCV FileStorage. It wins over
      # CameraInfo, which wins over the built-in Nano+ camera (used only for 376x240 images).
      file: ""
      # Which camera of a Kalibr camchain; empty takes the first.
      name: ""
      # The images are already rectified: use P and no distortion.
      rectified: false
      # Seconds added to each image's stamp. At 0, a Kalibr file's timeshift_cam_imu is used.
      time_offset_s: 0.0
      # raw, compressed, or auto for both. Choose raw on board, or the driver compresses for nothing.
      transport: auto
      # best_effort connects to every camera. reliable loses no large frames, but needs a reliable camera.
      qos: best_effort

    # The camera's optical frame (x right, y down, z forward) in the body frame.
    # While both are at these Nano+ values, the mount in a Kalibr file is used instead.
    mount:
      position: [0.028284, -0.028284, -0.03]
      orientation: [0.9238795, -0.3826834, 0.0, 0.0]  # x, y, z, w

    map:
      # A grid, a tag list, an apriltag_ros bundle, a WPILib field or a Clover map. Empty is the Nano+ mat.
      file: ""
      # For a file that names no family: tag36h11, tag25h9, tag16h5, tagCircle21h7,
      # tagCircle49h12, tagStandard41h12, tagStandard52h13 or tagCustom48h12.
      family: tag36h11
      # Side of the black square in metres, for a file that gives no size.
      tag_size: 0.0
      # Which bundle of an apriltag_ros file that has several.
      bundle: ""
      # apriltag, or opencv if the tags were printed from OpenCV's ArUco bitmaps, which are upside down.
      upright: apriltag

    tracking:
      # Look for tags where the last poses predict them. false searches every frame whole, far more slowly.
      enabled: true

    covariance:
      # adaptive learns it from each frame; fixed always publishes covariance.fixed.
      mode: adaptive
      # rpy is roll, pitch and yaw, for robot_localization.
      # world is small rotations about the map's axes, for tf2 and MAVROS.
      angles: rpy
      # Standard deviations (m and rad) added for what no frame can see: mount, map and clock errors.
      # These suit the Nano+ and its mat; `pnp_obs calibrate` finds yours.
      floor: [0.015, 0.015, 0.015, 0.012, 0.012, 0.008]
      # Factors on the fit's standard deviations, applied before the floor.
      scale: [1.0, 1.0, 1.0, 1.0, 1.0, 1.0]
      # A tag that is alone in view cannot reveal its own errors, so these are assumed:
      # in its shape, in pixels, and in its size, as a share of it.
      lone_tag_px: 0.1
      lone_tag_size: 0.01
      # Row-major over x, y, z, roll, pitch, yaw.
      fixed: [0.0004, 0.0, 0.0, 0.0, 0.0, 0.0,
              0.0, 0.0004, 0.0, 0.0, 0.0, 0.0,
              0.0, 0.0, 0.0004, 0.0, 0.0, 0.0,
              0.0, 0.0, 0.0, 0.0003, 0.0, 0.0,
              0.0, 0.0, 0.0, 0.0, 0.0003, 0.0,
              0.0, 0.0, 0.0, 0.0, 0.0, 0.0001]

    limits:
      # No pose is given when the fit's standard deviation of position is above this.
      max_sigma_m: 0.25

    frames:
      map: map
      body: base_link

    tf:
      # Broadcast map -> base_link. Leave it off when a filter does.
      publish: false

    pad:
      # Look for a landing circle too, and publish it on pnp/pad.
      enabled: false
      # Its outer radius in metres, or 0 if it is unknown.
      radius: 0.0
      # Standard deviations of the linear (m/s) and angular (rad/s) velocity that the filter is given.
      velocity_sigma: [0.02, 0.01]

    # The motion capture frame in the map frame. Only replay, evaluate, calibrate and survey use it.
    truth:
      position: [0.0, 0.0, 0.0]
      orientation: [0.0, 0.0, 0.0, 1.0]  # x, y, z, w
