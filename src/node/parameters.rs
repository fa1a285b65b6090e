//! `ros2 param`: a change either takes effect from the next frame, or is refused with the reason.

use super::solver::Inbox;
use crate::error::{Result, bail};
use crate::formats::settings::Settings;
use crate::locator::Setup;
use r2r::indexmap::IndexMap;
use r2r::{Parameter, ParameterValue, RosParams};
use serde_json::{Value as Json, json};
use std::sync::Arc;

/// These shape the node's subscriptions or its clock.
const FIXED_AT_START: [&str; 4] = ["camera.transport", "camera.qos", "pad.enabled", "use_sim_time"];

pub struct Parameters {
    pub settings: Settings,
    pub inbox: Arc<Inbox>,
}

impl Parameters {
    /// The settings with one changed, and with their files loaded.
    fn changed(&self, key: &str, value: &ParameterValue) -> r2r::Result<(Settings, Setup)> {
        let change = || -> Result<_> {
            let mut settings = self.settings.clone();
            settings.set_json(key, &to_json(value))?;
            if FIXED_AT_START
                .iter()
                .any(|fixed| value_of(&settings, fixed) != value_of(&self.settings, fixed))
            {
                bail!("it is read only at start; restart the node with the new value");
            }
            Ok((Setup::new(&settings)?, settings))
        };
        change()
            .map(|(setup, settings)| (settings, setup))
            .map_err(|error| r2r::Error::ParameterValueConv { name: key.into(), msg: error.to_string() })
    }
}

impl RosParams for Parameters {
    fn register_parameters(
        &mut self,
        _: &str,
        _: Option<Parameter>,
        registry: &mut IndexMap<String, Parameter>,
    ) -> r2r::Result<()> {
        for key in self.settings.values().keys().map(String::as_str).chain(["use_sim_time"]) {
            registry.insert(
                key.into(),
                Parameter { value: value_of(&self.settings, key), description: "See config/pnp.yaml." },
            );
        }
        Ok(())
    }

    fn get_parameter(&mut self, key: &str) -> r2r::Result<ParameterValue> {
        Ok(value_of(&self.settings, key))
    }

    fn set_parameter(&mut self, key: &str, value: &ParameterValue) -> r2r::Result<()> {
        let (settings, setup) = self.changed(key, value)?;
        self.settings = settings;
        self.inbox.post(|mail| mail.setup = Some(setup));
        Ok(())
    }

    fn check_parameter(&self, key: &str, value: &ParameterValue) -> r2r::Result<()> {
        self.changed(key, value).map(drop)
    }
}

fn value_of(settings: &Settings, key: &str) -> ParameterValue {
    match settings.values().get(key) {
        Some(Json::Bool(flag)) => ParameterValue::Bool(*flag),
        Some(Json::String(text)) => ParameterValue::String(text.clone()),
        Some(Json::Array(numbers)) => {
            ParameterValue::DoubleArray(numbers.iter().filter_map(Json::as_f64).collect())
        }
        None if key == "use_sim_time" => ParameterValue::Bool(settings.use_sim_time),
        other => other.and_then(Json::as_f64).map_or(ParameterValue::NotSet, ParameterValue::Double),
    }
}

fn to_json(value: &ParameterValue) -> Json {
    match value {
        ParameterValue::NotSet => Json::Null,
        ParameterValue::Bool(value) => json!(value),
        ParameterValue::Integer(value) => json!(value),
        ParameterValue::Double(value) => json!(value),
        ParameterValue::String(value) => json!(value),
        ParameterValue::BoolArray(values) => json!(values),
        ParameterValue::ByteArray(values) => json!(values),
        ParameterValue::IntegerArray(values) => json!(values),
        ParameterValue::DoubleArray(values) => json!(values),
        ParameterValue::StringArray(values) => json!(values),
    }
}
