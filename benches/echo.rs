//! The least that a node can do: answer each image with an empty pose of the same stamp.
//! benches/run.py measures `pnp_node`'s latency against it.

use futures::{FutureExt, StreamExt};
use r2r::QosProfile;
use r2r::geometry_msgs::msg::PoseWithCovarianceStamped;
use r2r::sensor_msgs::msg::Image;
use std::time::Duration;

fn main() -> r2r::Result<()> {
    let mut node = r2r::Node::create(r2r::Context::create()?, "echo", "")?;
    let mut images = node.subscribe::<Image>("camera/image_raw", QosProfile::sensor_data())?;
    let poses = node.create_publisher("pnp/pose", QosProfile::default())?;
    loop {
        node.spin_once(Duration::from_millis(100));
        while let Some(Some(image)) = images.next().now_or_never() {
            poses.publish(&PoseWithCovarianceStamped {
                header: image.header,
                ..Default::default()
            })?;
        }
    }
}
