# The constant R published for the Nano+ in the first PnP study. Most of it comes from undistorting
# images that were already rectified (docs/results.md), so it is far too wide for a right set-up.
/**:
  ros__parameters:
    covariance:
      mode: fixed
      fixed: [ 5.20e-3,  4.76e-4, -1.47e-4, -3.35e-3,  2.91e-3,  1.43e-4,
               4.76e-4,  5.43e-3, -3.44e-4, -4.32e-3, -3.11e-3,  1.12e-4,
              -1.47e-4, -3.44e-4,  5.89e-4,  2.18e-4,  1.74e-4, -2.68e-5,
              -3.35e-3, -4.32e-3,  2.18e-4,  6.23e-3,  5.18e-4, -2.02e-4,
               2.91e-3, -3.11e-3,  1.74e-4,  5.18e-4,  4.62e-3,  3.70e-5,
               1.43e-4,  1.12e-4, -2.68e-5, -2.02e-4,  3.70e-5,  3.40e-5]
