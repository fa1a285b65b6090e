//! One topic's messages, subscribed to with the QoS that its publishers offer.
//!
//! A subscription that asks for more than a publisher offers gets nothing, and makes the publisher
//! log a warning. One that asks for less loses large frames, or a CameraInfo that was latched. So a
//! feed starts with the least, and asks for more once it sees that all publishers offer it.

use super::guard::contain;
use super::topics::TopicName;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use r2r::qos::{DurabilityPolicy, ReliabilityPolicy};
use r2r::{Node, QosProfile};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Delivery {
    BestEffort,
    Reliable,
    /// Reliable, and with the last message that was sent before.
    Latched,
}

impl Delivery {
    fn offered(qos: &QosProfile) -> Self {
        match (&qos.reliability, &qos.durability) {
            (ReliabilityPolicy::Reliable, DurabilityPolicy::TransientLocal) => Self::Latched,
            (ReliabilityPolicy::Reliable, _) => Self::Reliable,
            _ => Self::BestEffort,
        }
    }

    fn profile(self) -> QosProfile {
        match self {
            Self::BestEffort => QosProfile::sensor_data(),
            Self::Reliable => QosProfile::sensor_data().reliable(),
            Self::Latched => QosProfile::sensor_data().reliable().transient_local(),
        }
    }
}

pub struct Delivered {
    pub delivery: Delivery,
    pub bytes: Vec<u8>,
}

struct Subscription {
    delivery: Delivery,
    stream: BoxStream<'static, Vec<u8>>,
}

pub struct Feed {
    pub topic: TopicName,
    kind: &'static str,
    /// The least and the most that it asks for.
    limits: [Delivery; 2],
    wanted: Delivery,
    depth: usize,
    /// A lesser one stays until the wanted one has delivered, so that a change loses nothing.
    streams: Vec<Subscription>,
}

impl Feed {
    pub fn new(
        node: &mut Node,
        topic: TopicName,
        kind: &'static str,
        limits: [Delivery; 2],
        depth: usize,
    ) -> r2r::Result<Self> {
        let mut feed = Self { topic, kind, limits, wanted: limits[0], streams: Vec::new(), depth };
        feed.subscribe(node)?;
        Ok(feed)
    }

    /// Looks at the topic's publishers. If that fails, all stays as it was until the next look.
    pub fn follow(&mut self, node: &mut Node) {
        if self.limits[0] == self.limits[1] {
            return;
        }
        _ = contain(|| {
            let publishers = node.get_publishers_info_by_topic(&self.topic.resolved, false)?;
            let ours = publishers.iter().filter(|publisher| publisher.topic_type == self.kind);
            let offered = ours.map(|publisher| Delivery::offered(&publisher.qos_profile)).min();
            self.wanted = offered.unwrap_or(self.limits[0]).clamp(self.limits[0], self.limits[1]);
            self.subscribe(node)
        });
    }

    fn subscribe(&mut self, node: &mut Node) -> r2r::Result<()> {
        if self.streams.iter().all(|other| other.delivery != self.wanted) {
            let stream = node.subscribe_raw(
                &self.topic.given,
                self.kind,
                self.wanted.profile().keep_last(self.depth),
            )?;
            self.streams.push(Subscription { delivery: self.wanted, stream: stream.boxed() });
        }
        Ok(())
    }

    /// A message that has come, and how. During a change, one may come twice.
    pub fn take(&mut self) -> Option<Delivered> {
        let delivered = self.streams.iter_mut().find_map(|subscription| {
            let bytes = subscription.stream.next().now_or_never()??;
            Some(Delivered { delivery: subscription.delivery, bytes })
        })?;
        if delivered.delivery == self.wanted {
            self.streams.retain(|other| other.delivery >= self.wanted);
        }
        Some(delivered)
    }
}
