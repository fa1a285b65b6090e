//! The thread that carries bytes between a port and the [`Link`] to the autopilot. Nothing waits
//! for it.

use super::clock::Clock;
use super::conversions::imu_message;
use super::guard::contain;
use super::port::{Port, is_usb};
use crate::autopilot::{Framer, Link, Offer};
use crate::error::{Context, Result};
use crate::findings::Finding;
use crate::formats::settings::config::Config;
use crate::formats::settings::url::Url;
use crate::pipeline::status::Status;
use r2r::sensor_msgs::msg::Imu;
use r2r::{Node, Publisher, QosProfile};
use std::sync::mpsc::{Receiver, SyncSender, TryRecvError, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

/// How often the report is renewed, and a port that has failed is opened again.
const LINK_REPORT_PERIOD: Duration = Duration::from_millis(500);

/// The thread ends with it.
pub struct LinkHandle {
    estimates: SyncSender<Offer>,
    report: Arc<Mutex<Status>>,
}

impl LinkHandle {
    /// `None` unless `mavlink.url` is set.
    pub fn start(
        node: &mut Node,
        config: &Config,
        clock: &Arc<Clock>,
    ) -> r2r::Result<Option<Self>> {
        /// The estimates of a few frames. If more are waiting, the port is not open.
        const WAITING: usize = 16;
        let Some(url) = config.mavlink.url.clone() else { return Ok(None) };
        let imu = config
            .mavlink
            .imu
            .then(|| node.create_publisher("imu/data", QosProfile::default().keep_last(100)))
            .transpose()?;
        let (sender, estimates) = sync_channel(WAITING);
        let report = Arc::default();
        let link = Link::new(&config.mavlink);
        let clock = Arc::clone(clock);
        let body = config.frames.body.to_string();
        let mut carrier =
            Carrier { link, estimates, report: Arc::clone(&report), clock, imu, body };
        std::thread::spawn(move || {
            while let Err(error) = contain(|| carrier.serve(&url)) {
                carrier
                    .show(Status { findings: vec![Finding::LinkDown(error)], ..Status::default() });
                std::thread::sleep(LINK_REPORT_PERIOD);
                if carrier.pass_estimates().is_none() {
                    break;
                }
                carrier.link.outgoing(carrier.clock.now());
            }
        });
        Ok(Some(Self { estimates: sender, report }))
    }

    pub fn offer(&self, estimate: Offer) {
        _ = self.estimates.try_send(estimate);
    }

    pub fn add_to(&self, status: &mut Status) {
        let ours = self.report.lock().unwrap_or_else(PoisonError::into_inner);
        status.values.extend_from_slice(&ours.values);
        status.findings.extend_from_slice(&ours.findings);
    }
}

/// What has crossed the port since the last report.
#[derive(Default)]
struct Traffic {
    bytes: usize,
    messages: usize,
    /// The port did not take all that was sent.
    is_behind: bool,
}

struct Carrier {
    link: Link,
    estimates: Receiver<Offer>,
    report: Arc<Mutex<Status>>,
    clock: Arc<Clock>,
    imu: Option<Publisher<Imu>>,
    body: String,
}

impl Carrier {
    /// Returns when the node has ended, or with the port's failure.
    fn serve(&mut self, url: &Url) -> Result<()> {
        let mut port = Port::open(url).about(url)?;
        self.link.note_port(is_usb(url));
        let mut framer = Framer::new();
        let mut buffer = vec![0; u16::MAX.into()];
        let mut sequence = 0u8;
        let mut shown = Instant::now();
        let mut traffic = Traffic::default();
        while self.pass_estimates().is_some() {
            for message in self.link.outgoing(self.clock.now()) {
                let mut frame = Vec::new();
                sequence = sequence.wrapping_add(1);
                mavlink::write_v2_msg(&mut frame, self.link.header(sequence), &message)
                    .about(url)?;
                traffic.is_behind |= !port.send(&frame).about(url)?;
            }
            let last_sender = port.sender();
            let count = port.receive(&mut buffer).about(url)?;
            let now = self.clock.now();
            if port.sender() != last_sender {
                // One sender's garbage must not swallow another's message.
                framer = Framer::new();
            }
            traffic.bytes += count;
            for packet in framer.messages(&buffer[..count]) {
                traffic.messages += 1;
                if let Some(sample) = self.link.receive(&packet, now)
                    && let Some(imu) = &self.imu
                {
                    _ = imu.publish(&imu_message(&sample, &self.body));
                }
                if self.link.is_from_the_autopilot(&packet.header) {
                    port.answer_the_sender();
                }
            }
            if shown.elapsed() >= LINK_REPORT_PERIOD {
                self.show_traffic(url, std::mem::take(&mut traffic));
                shown = Instant::now();
            }
        }
        Ok(())
    }

    /// `None` once the node has ended.
    fn pass_estimates(&mut self) -> Option<()> {
        loop {
            match self.estimates.try_recv() {
                Ok(estimate) => self.link.offer(estimate, self.clock.now()),
                Err(cause) => return (cause == TryRecvError::Empty).then_some(()),
            }
        }
    }

    fn show_traffic(&self, url: &Url, traffic: Traffic) {
        /// No MAVLink frame is longer. A few of other dialects, or one that is not complete yet,
        /// are no garbage.
        const LONGEST_FRAME: usize = 280;
        const SPARE_FRAMES: usize = 3;
        let mut report = self.link.status(self.clock.now());
        if traffic.bytes > LONGEST_FRAME * (traffic.messages + SPARE_FRAMES) {
            report.findings.push(Finding::LinkGarbled { url: url.to_string() });
        }
        if traffic.is_behind {
            report.findings.push(Finding::LinkBlocked { url: url.to_string() });
        }
        self.show(report);
    }

    fn show(&self, report: Status) {
        *self.report.lock().unwrap_or_else(PoisonError::into_inner) = report;
    }
}
