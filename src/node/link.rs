//! The thread that carries bytes between a port and the [`Link`] to the autopilot. Nothing waits
//! for it.

use super::clock::Clock;
use super::guard::contain;
use super::port::Port;
use super::publishers::imu_message;
use crate::autopilot::{Estimate, Framer, Link, Report};
use crate::error::{Context, Result};
use crate::formats::settings::config::Config;
use crate::formats::settings::url::Url;
use crate::pipeline::health::{Level, Status};
use r2r::sensor_msgs::msg::Imu;
use r2r::{Node, Publisher, QosProfile};
use std::sync::mpsc::{Receiver, SyncSender, TryRecvError, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

/// How often the report is renewed, and a port that has failed is opened again.
const PERIOD: Duration = Duration::from_millis(500);

/// The thread ends with it.
pub struct Handle {
    estimates: SyncSender<Estimate>,
    report: Arc<Mutex<Report>>,
}

impl Handle {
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
                let fault = format!(
                    "the link to the autopilot is down: {error}; check mavlink.url, the cable and \
                     the device's permissions"
                );
                carrier.show(Report { faults: vec![(Level::Error, fault)], values: Vec::new() });
                std::thread::sleep(PERIOD);
                if carrier.pass_estimates().is_none() {
                    break;
                }
                carrier.link.outbox.clear();
            }
        });
        Ok(Some(Self { estimates: sender, report }))
    }

    pub fn offer(&self, estimate: Estimate) {
        _ = self.estimates.try_send(estimate);
    }

    pub fn add_to(&self, status: &mut Status) {
        let Report { faults, values } =
            self.report.lock().unwrap_or_else(PoisonError::into_inner).clone();
        status
            .values
            .extend(values.into_iter().map(|(key, value)| (format!("mavlink.{key}"), value)));
        if let Some((level, fault)) = faults.first().filter(|(level, _)| *level > status.level) {
            status.level = *level;
            status.message = fault.clone();
        }
        let all = Vec::from_iter(faults.into_iter().map(|(_, fault)| fault));
        status.values.extend((!all.is_empty()).then(|| ("mavlink.faults".into(), all.join(". "))));
    }
}

struct Carrier {
    link: Link,
    estimates: Receiver<Estimate>,
    report: Arc<Mutex<Report>>,
    clock: Arc<Clock>,
    imu: Option<Publisher<Imu>>,
    body: String,
}

impl Carrier {
    /// Returns when the node has ended, or with the port's failure.
    fn serve(&mut self, url: &Url) -> Result<()> {
        let mut port = Port::open(url).about(url)?;
        let mut framer = Framer::new();
        let mut buffer = vec![0; u16::MAX.into()];
        let mut sequence = 0u8;
        let mut shown = Instant::now();
        let mut is_behind = false;
        // Since the last report: the bytes that came, and the messages in them.
        let mut traffic = [0; 2];
        while self.pass_estimates().is_some() {
            self.link.tick(self.clock.now());
            for message in std::mem::take(&mut self.link.outbox) {
                let mut frame = Vec::new();
                sequence = sequence.wrapping_add(1);
                mavlink::write_v2_msg(&mut frame, self.link.header(sequence), &message)
                    .about(url)?;
                is_behind |= !port.send(&frame).about(url)?;
            }
            let last_sender = port.sender();
            let count = port.receive(&mut buffer).about(url)?;
            let now = self.clock.now();
            if port.sender() != last_sender {
                // One sender's garbage must not swallow another's message.
                framer = Framer::new();
            }
            traffic[0] += count;
            for (header, message) in framer.messages(&buffer[..count]) {
                traffic[1] += 1;
                if let Some((sample, imu)) =
                    self.link.receive(&header, &message, now).zip(self.imu.as_ref())
                {
                    _ = imu.publish(&imu_message(&sample, &self.body));
                }
                if self.link.is_from_the_autopilot(&header) {
                    port.answer_the_sender();
                }
            }
            if shown.elapsed() >= PERIOD {
                self.show_traffic(
                    url,
                    std::mem::take(&mut traffic),
                    std::mem::take(&mut is_behind),
                );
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

    fn show_traffic(&self, url: &Url, [bytes, messages]: [usize; 2], is_behind: bool) {
        /// No MAVLink frame is longer. A few of other dialects, or one that is not complete yet,
        /// are no garbage.
        const LONGEST_FRAME: usize = 280;
        const SPARE_FRAMES: usize = 3;
        let mut report = self.link.report(self.clock.now());
        let faults = [
            (bytes > LONGEST_FRAME * (messages + SPARE_FRAMES)).then(|| {
                format!("many bytes on {url} are not MAVLink; check the baud rate and the cable")
            }),
            is_behind.then(|| {
                format!(
                    "{url} does not take what is sent, so estimates are dropped; check the flow \
                     control, or use a faster line"
                )
            }),
        ];
        report.faults.extend(faults.into_iter().flatten().map(|fault| (Level::Warn, fault)));
        self.show(report);
    }

    fn show(&self, report: Report) {
        *self.report.lock().unwrap_or_else(PoisonError::into_inner) = report;
    }
}
