//! Replays what Perl's CHI answered.

use std::time::Duration;

use super::rig::{Rig, assert_fails, lists_keys, text};
use crate::{Cache, ErrorKind, GetOptions, Result};

const TRACE: &str = include_str!("chi-trace.tsv");
/// A column that an operation does not use.
const NOTHING: &str = "-";

pub fn the_answers_are_those_of_perls_chi(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    for (line, number) in TRACE
        .lines()
        .zip(1..)
        .filter(|(line, _)| !line.starts_with('#'))
    {
        let [operation, key, value, argument, expected] = Vec::from_iter(line.split('\t'))[..]
        else {
            panic!("line {number} of the trace does not have five columns");
        };
        if operation == "purge" && !lists_keys(&cache)? {
            assert_fails(cache.purge(), ErrorKind::Unsupported, "keys");
            purge_by_name(&cache)?;
            continue;
        }
        let answer = answer(rig, &cache, operation, key, value, argument)?;
        assert_eq!(answer, expected, "line {number}: {line}");
    }
    Ok(())
}

/// Leaves the entries as a purge would, for the rest of the trace.
fn purge_by_name(cache: &Cache) -> Result<()> {
    let keys = TRACE.lines().filter_map(|line| line.split('\t').nth(1));
    for key in std::collections::BTreeSet::from_iter(keys) {
        if cache.exists_and_is_expired(key)? {
            cache.remove(key)?;
        }
    }
    Ok(())
}

fn answer(
    rig: &Rig,
    cache: &Cache,
    operation: &str,
    key: &str,
    value: &str,
    argument: &str,
) -> Result<String> {
    let done = |()| NOTHING.to_owned();
    let or_none = |found: Option<String>| found.unwrap_or_else(|| "none".to_owned());
    Ok(match operation {
        "get" => or_none(text(cache, key)?),
        "busy_get" => or_none(cache.get_with(key, GetOptions::new().busy_lock(argument))?),
        "set" => cache.set_with(key, value, argument).map(done)?,
        "add" => cache.add(key, value, argument)?.to_string(),
        "replace" => cache.replace(key, value, argument)?.to_string(),
        "append" => cache.append(key, value)?.to_string(),
        "compute" => cache.compute(key, argument, || value.to_owned()),
        "remove" => cache.remove(key).map(done)?,
        "expire" => cache.expire(key).map(done)?,
        "clear" => cache.clear().map(done)?,
        "is_valid" => cache.is_valid(key)?.to_string(),
        "is_expired" => cache.exists_and_is_expired(key)?.to_string(),
        "purge" => cache
            .purge()
            .and_then(|()| cache.get_keys())?
            .len()
            .to_string(),
        "ttl" => {
            or_none(cache.get_expires_at(key)?.map(
                |at| match at.duration_since(rig.clock().now()) {
                    Ok(left) => left.as_secs().to_string(),
                    Err(past) => format!("-{}", past.duration().as_secs()),
                },
            ))
        }
        "advance" => {
            let seconds = argument.parse().expect("a number of seconds");
            rig.clock().advance(Duration::from_secs(seconds));
            NOTHING.to_owned()
        }
        _ => panic!("the trace has an unknown operation {operation:?}"),
    })
}
