//! All that is particular to the Nano+, the vehicle that the defaults describe.

/// The downward camera.
pub const IMAGE_SIZE: [usize; 2] = [376, 240];
/// fx, fy, cx, cy.
pub const INTRINSICS: [f64; 4] = [314.1779, 314.2218, 199.4848, 113.7838];
/// In plumb_bob's order. The recorded flights are already rectified, to the same intrinsics.
pub const PLUMB_BOB: [f64; 5] = [-0.438607, 0.248625, 0.00072, -0.000476, -0.0911];

/// The camera's optical frame in the body frame.
pub const MOUNT_POSITION: [f64; 3] = [0.028284, -0.028284, -0.03];
pub const MOUNT_ORIENTATION: [f64; 4] = [0.9238795, -0.3826834, 0.0, 0.0];

/// Its mat, as a map file.
pub const MAT: &str = include_str!("../config/nanoplus_mat.yaml");
