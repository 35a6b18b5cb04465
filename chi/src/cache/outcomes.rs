//! Counting and logging how each read and write came out.

use log::Level;

use super::counters::Counter;
use super::{Cache, Hit};
use crate::base::callbacks;
use crate::entry::{Meta, Record};
use crate::inputs::MissReason;
use crate::key::Key;

impl Cache {
    /// Counts a hit for its source and the caches that it served, and a miss for those in front.
    pub(crate) fn count_hit(&self, key: &Key, hit: Hit) {
        for (depth, cache) in self.l1_chain().enumerate() {
            cache.tier().tally.add(
                if depth <= hit.depth {
                    Counter::Hits
                } else {
                    Counter::AbsentMisses
                },
                1,
            );
        }
        self.log("get", key, "hit");
    }

    pub(crate) fn count_miss(&self, key: &Key, is_expired: bool, reason: Option<&MissReason>) {
        let (counter, outcome) = match is_expired {
            true => (Counter::ExpiredMisses, "miss (expired)"),
            false => (Counter::AbsentMisses, "miss (absent)"),
        };
        self.l1_chain()
            .for_each(|cache| cache.tier().tally.add(counter, 1));
        match reason {
            Some(reason) => self.log("get", key, format_args!("miss ({reason})")),
            None => self.log("get", key, outcome),
        }
    }

    pub(super) fn log_set(&self, key: &Key, record: &Record, is_stored: bool) {
        if Self::may_be_logging() {
            let Meta {
                created_at,
                expires_at,
                ..
            } = record.meta;
            let lifetime = if expires_at.is_never() {
                std::time::Duration::MAX
            } else {
                expires_at.since(created_at)
            };
            let (outcome, lifetime) = (
                if is_stored { "stored" } else { "not stored" },
                chi_grammar::duration::format(lifetime),
            );
            self.log(
                "set",
                key,
                format_args!(
                    "{outcome}, {} bytes, expires {lifetime}",
                    record.payload.shallow_size()
                ),
            );
        }
    }

    pub(super) fn log(&self, call: &str, key: &Key, outcome: impl std::fmt::Display) {
        if Self::may_be_logging() {
            let (label, namespace) = (self.label(), self.namespace());
            let line = format!("cache {label:?}, namespace {namespace:?}, {call} {key}: {outcome}");
            callbacks::run(move || log::debug!(target: "chi", "{line}"));
        }
    }

    /// Whether each call is to be logged.
    #[inline]
    pub(crate) fn is_logging() -> bool {
        #[cold]
        fn logger_agrees() -> bool {
            log::log_enabled!(target: "chi", Level::Debug)
        }
        Self::may_be_logging() && logger_agrees()
    }

    /// Like [`is_logging`](Self::is_logging), without asking the logger.
    #[inline]
    pub(super) fn may_be_logging() -> bool {
        Level::Debug <= log::STATIC_MAX_LEVEL && Level::Debug <= log::max_level()
    }
}
