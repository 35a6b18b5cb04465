//! The counts in a line that `chi::flush_stats` logs.

use std::collections::BTreeMap;

use serde_json::{Deserializer, Value};

/// One line, or the sum of many. Counts that a later release adds are summed like the rest.
#[derive(Default)]
pub(crate) struct Counts {
    pub(crate) counts: BTreeMap<String, u64>,
    pub(crate) compute_time: f64,
    pub(crate) time_saved: f64,
}

/// What follows the mark in a line: its namespace and label, and its counts.
pub(crate) fn parse(text: &str) -> Option<((String, String), Counts)> {
    // A logger may add its own text after the message, or put the message in a JSON string.
    let first_value = |text: &str| {
        Deserializer::from_str(text)
            .into_iter::<Value>()
            .next()?
            .ok()
    };
    let unquoted = || first_value(first_value(&format!("\"{text}"))?.as_str()?);
    let Value::Object(mut fields) = first_value(text).or_else(unquoted)? else {
        return None;
    };
    let mut take_text = |name| Some(fields.remove(name)?.as_str()?.to_owned());
    let name = (take_text("namespace")?, take_text("label")?);
    let mut take_seconds = |name| match fields.remove(name) {
        Some(seconds) => seconds.as_f64().filter(|seconds| *seconds >= 0.0),
        None => Some(0.0),
    };
    let (compute_time, time_saved) = (take_seconds("compute_time")?, take_seconds("time_saved")?);
    let numbers = fields.into_iter().filter(|(_, value)| value.is_number());
    let counts = numbers.map(|(name, count)| Some((name, count.as_u64()?)));
    let counts = counts.collect::<Option<_>>()?;
    Some((
        name,
        Counts {
            counts,
            compute_time,
            time_saved,
        },
    ))
}

impl Counts {
    pub(crate) fn add(&mut self, other: Self) {
        self.compute_time += other.compute_time;
        self.time_saved += other.time_saved;
        for (name, count) in other.counts {
            let sum = self.counts.entry(name).or_default();
            *sum = sum.saturating_add(count);
        }
    }

    pub(crate) fn total(&self, names: &[&str]) -> u64 {
        let counts = names.iter().filter_map(|name| self.counts.get(*name));
        counts.fold(0, |sum, count| sum.saturating_add(*count))
    }
}
