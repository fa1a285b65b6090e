//! The node's log, on the console and on `/rosout`.

use super::guard::{c_text, contain};
use r2r::builtin_interfaces::msg::Time;
use r2r::rcl_interfaces::msg::Log;
use r2r::{Node, Publisher, QosProfile};
use std::ffi::{CString, c_char, c_int};

// r2r does not tell whether `--log-level` lets a line through.
unsafe extern "C" {
    fn rcutils_logging_logger_is_enabled_for(name: *const c_char, severity: c_int) -> bool;
}

#[derive(Clone, Copy)]
pub enum LogLevel {
    Info = 20,
    Warn = 30,
}

pub struct Logger {
    name: String,
    rosout: Option<Publisher<Log>>,
}

impl Logger {
    /// In Humble rcl itself publishes `/rosout`. Later it leaves that to client libraries, and r2r
    /// does not.
    pub fn new(node: &mut Node, to_rosout: bool) -> r2r::Result<Self> {
        let us = (node.name()?, node.namespace()?);
        let publishers =
            contain(|| node.get_publishers_info_by_topic("/rosout", false)).unwrap_or_default();
        let rcl_does =
            publishers.into_iter().any(|other| (other.node_name, other.node_namespace) == us);
        let qos = QosProfile::default().reliable().transient_local().keep_last(100);
        let rosout =
            (to_rosout && !rcl_does).then(|| node.create_publisher("/rosout", qos)).transpose()?;
        Ok(Self { name: node.logger().into(), rosout })
    }

    pub fn log(&self, severity: LogLevel, stamp: &Time, text: &str) {
        let name = CString::new(&*self.name).unwrap_or_default();
        // SAFETY: the name ends in a NUL and outlives the call, and creating the node has set
        // logging up.
        if !unsafe { rcutils_logging_logger_is_enabled_for(name.as_ptr(), severity as c_int) } {
            return;
        }
        let msg = c_text(text);
        match severity {
            LogLevel::Info => r2r::log_info!(&self.name, "{msg}"),
            LogLevel::Warn => r2r::log_warn!(&self.name, "{msg}"),
        }
        let entry = Log {
            stamp: stamp.clone(),
            level: severity as u8,
            name: self.name.clone(),
            msg,
            ..Log::default()
        };
        _ = contain(|| self.rosout.iter().try_for_each(|rosout| rosout.publish(&entry)));
    }
}
