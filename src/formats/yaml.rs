//! YAML and JSON as a tree that forgives quotes and letter case, and knows the line of each value.

use super::suggestion;
use super::text::quoted;
use crate::error::{Error, Result, bail, counted, error};
use serde::de::{
    self, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess, VariantAccess, Visitor,
};
use std::cell::Cell;
use std::collections::HashSet;

/// Limits on a document after its aliases are expanded. Each tag of a map takes about 20 values.
const MOST_VALUES: usize = 2_000_000;
const MOST_TEXT: usize = 64 << 20;
const DEEPEST: usize = 64;

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Bool(bool),
    Number(f64),
    Text(String),
    List(Vec<Node>),
    Map(Vec<(String, Node)>),
}

#[derive(Clone, Debug)]
pub struct Node {
    pub value: Value,
    /// Its place in the order of parsing, from which its line can be found.
    ordinal: Option<usize>,
}

/// What is wrong with a document, and at which value.
#[derive(Debug)]
pub struct Fault {
    pub error: Error,
    ordinal: Option<usize>,
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self { error, ordinal: None }
    }
}

impl Fault {
    pub fn about(self, subject: impl std::fmt::Display) -> Self {
        Self { error: error!("{subject}: {}", self.error), ..self }
    }
}

/// Parses `text` and gives the tree to `read`, whose faults come back with their line.
pub fn interpret<T>(text: &str, read: impl FnOnce(&Node) -> Result<T, Fault>) -> Result<T> {
    check_nesting(text)?;
    // OpenCV's first line, `%YAML:1.0`, is not YAML.
    let text = text.replacen("%YAML:", "#YAML:", 1);
    let parse = |stop_at| {
        Builder { values: &Cell::new(0), text: &Cell::new(0), stop_at }
            .deserialize(serde_yaml::Deserializer::from_str(&text))
    };
    let root = parse(None).map_err(|cause| {
        let tabs = text.lines().any(|line| line.starts_with('\t'));
        error!(
            "it is not valid YAML: {cause}; {}",
            if tabs {
                "indent with spaces, not tabs"
            } else if text.contains(char::REPLACEMENT_CHARACTER) {
                "save the file as UTF-8"
            } else {
                "correct it there"
            }
        )
    })?;
    read(&root).map_err(|fault| {
        // The parser tells the position only of an error, so parse again and fail at that value.
        match fault.ordinal.and_then(|ordinal| parse(Some(ordinal)).err()?.location()) {
            Some(location) => error!("line {}: {}", location.line(), fault.error),
            None => fault.error,
        }
    })
}

/// The parser's time grows with the square of the depth of brackets, so that is checked first.
fn check_nesting(text: &str) -> Result<()> {
    let mut depth = 0usize;
    for (index, line) in
        text.lines().enumerate().filter(|(_, line)| !line.trim_start().starts_with('#'))
    {
        for byte in line.bytes() {
            depth = (depth + usize::from(b"[{".contains(&byte)))
                .saturating_sub(usize::from(b"]}".contains(&byte)));
            if depth > DEEPEST {
                bail!(
                    "line {}: brackets nest deeper than the limit of {DEEPEST}; check that this \
                     is the right file",
                    index + 1
                );
            }
        }
    }
    Ok(())
}

impl From<Value> for Node {
    fn from(value: Value) -> Self {
        Self { value, ordinal: None }
    }
}

impl Node {
    pub fn fault(&self, error: Error) -> Fault {
        Fault { error, ordinal: self.ordinal }
    }

    /// A mapping's keys and values; nothing for any other value.
    pub fn entries(&self) -> &[(String, Node)] {
        if let Value::Map(entries) = &self.value { entries } else { &[] }
    }

    pub fn get(&self, key: &str) -> Option<&Node> {
        self.entries().iter().find(|(name, _)| name.eq_ignore_ascii_case(key)).map(|(_, node)| node)
    }

    pub fn require(&self, key: &str) -> Result<&Node, Fault> {
        self.get(key).ok_or_else(|| self.fault(error!("{key} is missing; add it")))
    }

    /// Refuses keys other than `known`, which would otherwise be mistakes that do nothing.
    pub fn allow_only(&self, known: &[&str]) -> Result<(), Fault> {
        match self
            .entries()
            .iter()
            .find(|(key, _)| !known.iter().any(|name| name.eq_ignore_ascii_case(key)))
        {
            Some((key, node)) if key.parse::<u64>().is_ok() => {
                Err(node
                    .fault(error!("{key} stands alone; write decimals with a point, not a comma")))
            }
            Some((key, node)) => Err(node.fault(error!(
                "the key {} is unknown{}",
                quoted(key),
                suggestion(key, known.iter().copied())
            ))),
            None => Ok(()),
        }
    }

    pub fn list(&self) -> Result<&[Node], Fault> {
        match &self.value {
            Value::List(items) => Ok(items),
            Value::Null => Ok(&[]),
            _ => Err(self.expected("a list in [brackets]")),
        }
    }

    pub fn text(&self) -> Result<String, Fault> {
        match &self.value {
            Value::Text(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
                Err(self.fault(error!(
                    "its letters are in a code page that cannot be told; save the file as UTF-8"
                )))
            }
            Value::Text(text) => Ok(text.trim().into()),
            Value::Number(number) => Ok(number.to_string()),
            Value::Bool(flag) => Ok(flag.to_string()),
            Value::Null => Ok(String::new()),
            _ => Err(self.expected("text")),
        }
    }

    pub fn flag(&self) -> Result<bool, Fault> {
        match self.text().unwrap_or_default().to_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(self.expected("true or false")),
        }
    }

    pub fn number(&self) -> Result<f64, Fault> {
        let number = match &self.value {
            Value::Number(number) => Some(*number),
            Value::Text(text) => text.trim().parse().ok(),
            _ => None,
        };
        number
            .filter(|number| number.is_finite())
            .ok_or_else(|| self.expected("a finite number, with a decimal point and no unit"))
    }

    pub fn number_within(&self, least: f64, most: f64) -> Result<f64, Fault> {
        let number = Some(self.number()?).filter(|number| (least..=most).contains(number));
        number.ok_or_else(|| self.expected(&format!("a number from {least} to {most}")))
    }

    pub fn whole(&self) -> Result<u32, Fault> {
        let number = self.number().ok().filter(|number| f64::from(*number as u32) == *number);
        number
            .map(|number| number as u32)
            .ok_or_else(|| self.expected("a whole number, not below 0"))
    }

    /// The number under `key`, or `default` if there is no such key.
    pub fn number_or(&self, key: &str, default: f64) -> Result<f64, Fault> {
        self.get(key).map_or(Ok(default), |node| node.number().map_err(|fault| fault.about(key)))
    }

    /// A list of numbers, or a list of such lists, row after row.
    pub fn numbers(&self) -> Result<Vec<f64>, Fault> {
        let mut numbers = Vec::new();
        for item in self.list()? {
            match &item.value {
                Value::List(_) => numbers.extend(item.numbers()?),
                _ => numbers.push(item.number()?),
            }
        }
        Ok(numbers)
    }

    pub fn array<const N: usize>(&self) -> Result<[f64; N], Fault> {
        self.numbers()?.try_into().map_err(|numbers: Vec<f64>| {
            self.fault(error!("it has {}; give {N}", counted(numbers.len(), "number")))
        })
    }

    fn expected(&self, what: &str) -> Fault {
        let found = match &self.value {
            Value::List(_) => "a list".into(),
            Value::Map(_) => "a mapping".into(),
            Value::Null => "nothing".into(),
            _ => quoted(&self.text().unwrap_or_default()),
        };
        self.fault(error!("found {found}; give {what}"))
    }
}

#[derive(Clone, Copy)]
struct Builder<'a> {
    values: &'a Cell<usize>,
    text: &'a Cell<usize>,
    stop_at: Option<usize>,
}

impl Builder<'_> {
    /// Counts a value, and returns its ordinal.
    fn count<E: de::Error>(&self) -> Result<Option<usize>, E> {
        let ordinal = self.values.replace(self.values.get() + 1);
        if ordinal >= MOST_VALUES || self.text.get() > MOST_TEXT || self.stop_at == Some(ordinal) {
            return Err(E::custom(format_args!(
                "with its aliases expanded, it is over the limit of {MOST_VALUES} values or 64 MB"
            )));
        }
        Ok(Some(ordinal))
    }

    fn leaf<E: de::Error>(self, value: Value) -> Result<Node, E> {
        Ok(Node { ordinal: self.count()?, value })
    }
}

impl<'de> DeserializeSeed<'de> for Builder<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Builder<'_> {
    type Value = Node;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("a number of usual size, text, a list or a mapping")
    }
    fn visit_unit<E: de::Error>(self) -> Result<Node, E> {
        self.leaf(Value::Null)
    }
    fn visit_none<E: de::Error>(self) -> Result<Node, E> {
        self.leaf(Value::Null)
    }
    fn visit_bool<E: de::Error>(self, flag: bool) -> Result<Node, E> {
        self.leaf(Value::Bool(flag))
    }
    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Node, E> {
        self.visit_f64(number as f64)
    }
    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Node, E> {
        self.visit_f64(number as f64)
    }
    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Node, E> {
        self.leaf(Value::Number(number))
    }
    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
        self.text.set(self.text.get() + text.len());
        self.leaf(Value::Text(text.into()))
    }
    /// A `!tag` is ignored.
    fn visit_enum<A: EnumAccess<'de>>(self, tagged: A) -> Result<Node, A::Error> {
        tagged.variant::<de::IgnoredAny>()?.1.newtype_variant_seed(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut sequence: A) -> Result<Node, A::Error> {
        let ordinal = self.count()?;
        let mut items = Vec::new();
        while let Some(item) = sequence.next_element_seed(self)? {
            items.push(item);
        }
        Ok(Node { ordinal, value: Value::List(items) })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        let ordinal = self.count()?;
        let mut entries = Vec::new();
        let mut merged = Vec::new();
        let mut keys = HashSet::new();
        while let Some((key, node)) = map.next_entry_seed(self, self)? {
            let key = key.text().map_err(|fault| de::Error::custom(fault.error))?;
            match node.value {
                Value::Map(inherited) if key == "<<" => merged.extend(inherited),
                _ if keys.insert(key.to_lowercase()) => entries.push((key, node)),
                _ => {
                    return Err(de::Error::custom(format_args!(
                        "the key {} is given twice",
                        quoted(&key)
                    )));
                }
            }
        }
        entries.extend(merged.into_iter().filter(|(key, _)| keys.insert(key.to_lowercase())));
        Ok(Node { ordinal, value: Value::Map(entries) })
    }
}
