//! The thread that registers point clouds, so that no image waits for one.

use super::guard::contain;
use super::inbox::Inbox;
use super::publishers::with_covariance;
use crate::cloud::Refusal;
use crate::geometry::{Pose, Stamp};
use crate::locator::Setup;
use crate::locator::clouds::CloudLocator;
use r2r::geometry_msgs::msg::PoseWithCovarianceStamped;
use r2r::{Node, QosProfile};
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};

pub struct Job {
    /// A serialised PointCloud2.
    pub bytes: Vec<u8>,
    pub setup: Setup,
    pub mount: Result<Pose, Refusal>,
    /// The last pose from tags.
    pub tags: Option<(Stamp, Pose)>,
}

/// One job may wait while another is done. The thread ends with the sender.
pub fn start(node: &mut Node, inbox: Arc<Inbox>) -> r2r::Result<SyncSender<Job>> {
    let publisher = node
        .create_publisher::<PoseWithCovarianceStamped>("pnp/cloud_pose", QosProfile::default().reliable())?;
    let (sender, jobs) = sync_channel::<Job>(1);
    inbox.health().clouds = Some(Default::default());
    std::thread::spawn(move || {
        let mut locator = CloudLocator::default();
        for Job { bytes, setup, mount, tags } in jobs {
            let Some(model) = &setup.model else { continue };
            let outcome = contain(|| {
                let (stamp, found) = locator.locate(model, &setup, &mount?, &bytes, tags)?;
                publisher.publish(&with_covariance(
                    stamp,
                    &setup.config.frames.map,
                    &found.pose,
                    &found.covariance,
                ))?;
                Ok::<_, Box<dyn std::error::Error>>(found.unfixed)
            });
            inbox.health().clouds.get_or_insert_default().note(outcome.map_err(|cause| cause.to_string()));
        }
    });
    Ok(sender)
}

/// How the clouds have fared.
#[derive(Default)]
pub struct CloudHealth {
    pub poses: u64,
    pub dropped: u64,
    /// When the last one came, and the axes that it left unfixed or why it had no pose.
    last: Option<(std::time::Instant, Result<Vec<&'static str>, String>)>,
}

impl CloudHealth {
    fn note(&mut self, outcome: Result<Vec<&'static str>, String>) {
        self.poses += u64::from(outcome.is_ok());
        self.last = Some((std::time::Instant::now(), outcome));
    }

    /// What they give, or why they give nothing. After `silence`, the sensor counts as stopped.
    pub fn state(&self, silence: std::time::Duration) -> Result<String, String> {
        match self.last.as_ref().filter(|(at, _)| at.elapsed() < silence) {
            None => Err("no cloud is coming on points".into()),
            Some((_, Err(reason))) => Err(format!("no pose from the clouds: {reason}")),
            Some((_, Ok(unfixed))) if unfixed.is_empty() => {
                Ok("poses from clouds are being published".into())
            }
            Some((_, Ok(unfixed))) => Ok(format!(
                "poses from clouds are being published, but the shape does not fix {}",
                unfixed.join(", ")
            )),
        }
    }
}
