//! Where an autopilot is, in the notation of pymavlink and the `mavlink` crate.

use super::types::Setting;
use crate::error::error;
use crate::formats::text::quoted;
use crate::formats::yaml::{Fault, Node};
use serde_json::Value as Json;
use std::fmt;
use std::path::Path;

#[derive(Clone, Debug, PartialEq)]
pub enum Url {
    /// A device and its baud rate.
    Serial(String, u32),
    /// Each holds `HOST:PORT`.
    UdpIn(String),
    UdpOut(String),
    TcpOut(String),
}

impl Url {
    fn parse(text: &str) -> Option<Self> {
        let (scheme, address) = text.split_once(':')?;
        let (place, number) = address.rsplit_once(':').filter(|(place, _)| !place.is_empty())?;
        let number: u32 = number.parse().ok().filter(|number| *number > 0)?;
        match scheme {
            "serial" => Some(Self::Serial(place.into(), number)),
            _ if number > u16::MAX.into() => None,
            "udpin" => Some(Self::UdpIn(address.into())),
            "udpout" => Some(Self::UdpOut(address.into())),
            "tcpout" => Some(Self::TcpOut(address.into())),
            _ => None,
        }
    }
}

impl fmt::Display for Url {
    fn fmt(&self, text: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Serial(device, baud) => write!(text, "serial:{device}:{baud}"),
            Self::UdpIn(address) => write!(text, "udpin:{address}"),
            Self::UdpOut(address) => write!(text, "udpout:{address}"),
            Self::TcpOut(address) => write!(text, "tcpout:{address}"),
        }
    }
}

impl Setting for Option<Url> {
    fn read(node: &Node, _: &Path) -> Result<Self, Fault> {
        let text = node.text()?;
        let unknown =
            || {
                node.fault(error!(
                "{} is no MAVLink address; give serial:DEVICE:BAUD, or udpin:, udpout: or tcpout: \
                 with HOST:PORT", quoted(&text)))
            };
        (!text.is_empty()).then(|| Url::parse(&text).ok_or_else(unknown)).transpose()
    }

    fn json(&self) -> Json {
        self.as_ref().map_or(String::new(), Url::to_string).into()
    }
}
