//! Turns one list of settings into both a typed `Config` and a table that can be read by key.

use crate::error::error;
use crate::formats::yaml::{Fault, Node};
use serde_json::Value as Json;
use std::path::Path;

/// One row of the table, which reads and writes a field of a `C`.
pub struct Declared<C> {
    /// Such as `camera.file`.
    pub key: &'static str,
    /// Its lines each start with a space.
    pub description: &'static [&'static str],
    /// The least and the most that each of its numbers may be.
    pub range: Option<(f64, f64)>,
    /// It shapes the node's subscriptions, so a running node cannot change it.
    pub only_at_start: bool,
    pub get: fn(&C) -> Json,
    pub(super) store: fn(&mut C, &Node, &Path) -> Result<(), Fault>,
}

impl<C> Declared<C> {
    pub(super) const fn within(self, least: f64, most: f64) -> Self {
        Self { range: Some((least, most)), ..self }
    }

    pub(super) const fn only_at_start(self) -> Self {
        Self { only_at_start: true, ..self }
    }

    /// Gives it the value of `node`, or changes nothing. A relative path starts from `folder`.
    pub(super) fn set(&self, config: &mut C, node: &Node, folder: &Path) -> Result<(), Fault> {
        if let Some((least, most)) = self.range {
            let numbers =
                node.number().map_or_else(|_| node.numbers().unwrap_or_default(), |one| vec![one]);
            if let Some(number) = numbers.iter().find(|number| !(least..=most).contains(*number)) {
                return Err(
                    node.fault(error!("{number} is out of range; give from {least} to {most}"))
                );
            }
        }
        (self.store)(config, node, folder)
    }
}

/// Takes groups of `/// description` `name: Type = default, rule(...);`. The rules are the
/// methods of [`Declared`].
macro_rules! declare {
    ($($group:ident: $Group:ident {
        $(
            $(#[doc = $line:literal])+
            $name:ident: $Type:ty = $default:expr $(, $rule:ident $arguments:tt)*;
        )*
    })*) => {
        #[derive(Clone, Debug, Default, PartialEq)]
        pub struct Config {
            $(pub $group: $Group,)*
        }

        $(
            #[derive(Clone, Debug, PartialEq)]
            pub struct $Group {
                $($(#[doc = $line])+ pub $name: $Type,)*
            }

            impl Default for $Group {
                fn default() -> Self {
                    Self { $($name: $default,)* }
                }
            }
        )*

        pub static DECLARED: &[super::declare::Declared<Config>] = &[$($(
            super::declare::Declared::<Config> {
                key: concat!(stringify!($group), ".", stringify!($name)),
                description: &[$($line),+],
                range: None,
                only_at_start: false,
                get: |config| super::types::Setting::json(&config.$group.$name),
                store: |config, node, folder| {
                    config.$group.$name = super::types::Setting::read(node, folder)?;
                    Ok(())
                },
            }$(.$rule $arguments)*,
        )*)*];
    };
}

pub(super) use declare;
