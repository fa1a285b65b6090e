//! The settings as ROS parameters: a change either takes effect from the next frame, or is refused
//! with the reason.

use super::clock::Clock;
use super::conversions::header;
use super::guard::{c_text, contain};
use super::queue::{Queue, Queued};
use crate::error::{Result, bail};
use crate::formats::settings::Settings;
use crate::formats::settings::config::{Config, DECLARED};
use crate::formats::settings::declare::Declared;
use crate::pipeline::Input;
use crate::setup::Setup;
use r2r::rcl_interfaces::msg::{
    FloatingPointRange, Parameter, ParameterDescriptor, ParameterEvent, ParameterValue,
    SetParametersResult,
};
use r2r::{Node, Publisher, QosProfile};
use serde_json::{Value as Json, json};
use std::sync::Arc;

const USE_SIM_TIME: &str = "use_sim_time";

// The types of rcl_interfaces/ParameterType.
const BOOL: u8 = 1;
const INTEGER: u8 = 2;
const DOUBLE: u8 = 3;
const STRING: u8 = 4;
const BYTE_ARRAY: u8 = 5;
const BOOL_ARRAY: u8 = 6;
const INTEGER_ARRAY: u8 = 7;
const DOUBLE_ARRAY: u8 = 8;
const STRING_ARRAY: u8 = 9;

pub struct Parameters {
    settings: Settings,
    queue: Arc<Queue>,
    clock: Arc<Clock>,
    events: Publisher<ParameterEvent>,
    node: String,
}

pub fn names() -> impl Iterator<Item = &'static str> {
    DECLARED.iter().map(|setting| setting.key).chain([USE_SIM_TIME])
}

fn declared(name: &str) -> Option<&'static Declared<Config>> {
    DECLARED.iter().find(|setting| setting.key == name)
}

fn is_read_only(name: &str) -> bool {
    declared(name).map_or(name == USE_SIM_TIME, |setting| setting.only_at_start)
}

impl Parameters {
    pub fn new(
        node: &mut Node,
        settings: Settings,
        queue: Arc<Queue>,
        clock: Arc<Clock>,
    ) -> r2r::Result<Self> {
        let parameters = Self {
            settings,
            queue,
            clock,
            events: node.create_publisher("/parameter_events", QosProfile::parameter_events())?,
            node: node.fully_qualified_name()?,
        };
        let new_parameters = names().map(|name| parameters.named(name)).collect();
        parameters.announce(ParameterEvent { new_parameters, ..ParameterEvent::default() });
        Ok(parameters)
    }

    pub fn get(&self, name: &str) -> ParameterValue {
        value_of(&self.settings, name)
    }

    pub fn describe(&self, name: &str) -> ParameterDescriptor {
        let setting = declared(name);
        let type_ = self.get(name).type_;
        let range = setting.and_then(|setting| setting.range);
        let description = match setting {
            Some(setting) => setting.description.concat().trim().into(),
            None if name == USE_SIM_TIME => "Take the time from /clock.".into(),
            None => String::new(),
        };
        ParameterDescriptor {
            name: c_text(name),
            type_,
            description,
            additional_constraints: (range.filter(|_| type_ == DOUBLE_ARRAY))
                .map_or(String::new(), |(least, most)| {
                    format!("Each number is from {least} to {most}.")
                }),
            read_only: is_read_only(name),
            floating_point_range: Vec::from_iter((range.filter(|_| type_ == DOUBLE)).map(
                |(from_value, to_value)| FloatingPointRange { from_value, to_value, step: 0.0 },
            )),
            ..ParameterDescriptor::default()
        }
    }

    /// Makes all of the `changes`, or none.
    pub fn set(&mut self, changes: &[Parameter]) -> SetParametersResult {
        let refusal = contain(|| self.change(changes)).err();
        SetParametersResult {
            successful: refusal.is_none(),
            reason: refusal.map_or(String::new(), |error| c_text(&error.to_string())),
        }
    }

    fn change(&mut self, changes: &[Parameter]) -> Result<()> {
        let mut settings = self.settings.clone();
        for Parameter { name, value } in changes {
            // `ros2 param set` sends a list of mixed numbers, such as [0, 0, -0.05], as text.
            if value.type_ == STRING && self.get(name).type_ != STRING {
                settings.set(name, &value.string_value)?;
            } else {
                settings.set_json(name, &to_json(value))?;
            }
        }
        let changed: Vec<&str> =
            names().filter(|name| value_of(&settings, name) != self.get(name)).collect();
        if let Some(name) = changed.iter().find(|name| is_read_only(name)) {
            bail!("{name} is read only at start; restart the node with the new value");
        }
        let setup = Arc::new(Setup::new(&settings)?);
        self.queue.push(Queued::Other(Input::Settings(setup)));
        self.settings = settings;
        if !changed.is_empty() {
            let changed_parameters = changed.iter().map(|name| self.named(name)).collect();
            self.announce(ParameterEvent { changed_parameters, ..ParameterEvent::default() });
        }
        Ok(())
    }

    fn named(&self, name: &str) -> Parameter {
        Parameter { name: name.into(), value: self.get(name) }
    }

    fn announce(&self, event: ParameterEvent) {
        let event = ParameterEvent {
            stamp: header(self.clock.now(), "").stamp,
            node: self.node.clone(),
            ..event
        };
        _ = contain(|| self.events.publish(&event));
    }
}

fn value_of(settings: &Settings, name: &str) -> ParameterValue {
    let unset = ParameterValue::default();
    match declared(name).map(|setting| (setting.get)(&settings.config)) {
        Some(Json::Bool(bool_value)) => ParameterValue { type_: BOOL, bool_value, ..unset },
        Some(Json::String(text)) => {
            ParameterValue { type_: STRING, string_value: c_text(&text), ..unset }
        }
        Some(Json::Array(numbers)) => {
            let double_array_value = numbers.iter().filter_map(Json::as_f64).collect();
            ParameterValue { type_: DOUBLE_ARRAY, double_array_value, ..unset }
        }
        // Counts are doubles here too, because clients that were written for a release read them
        // so.
        Some(number) => {
            ParameterValue { type_: DOUBLE, double_value: number.as_f64().unwrap_or(0.0), ..unset }
        }
        None if name == USE_SIM_TIME => {
            ParameterValue { type_: BOOL, bool_value: settings.use_sim_time, ..unset }
        }
        None => unset,
    }
}

fn to_json(value: &ParameterValue) -> Json {
    match value.type_ {
        BOOL => json!(value.bool_value),
        INTEGER => json!(value.integer_value),
        DOUBLE => json!(value.double_value),
        STRING => json!(value.string_value),
        BYTE_ARRAY => json!(value.byte_array_value),
        BOOL_ARRAY => json!(value.bool_array_value),
        INTEGER_ARRAY => json!(value.integer_array_value),
        DOUBLE_ARRAY => json!(value.double_array_value),
        STRING_ARRAY => json!(value.string_array_value),
        _ => Json::Null,
    }
}
