//! Counting and logging how each read and write came out.

use log::Level;

use super::counters::Counter;
use super::{Cache, Hit};
use crate::base::{Error, Timestamp, logging};
use crate::entry::{Receipt, Record};
use crate::inputs::MissReason;
use crate::key::Key;

impl Cache {
    /// Counts a hit for its source and the caches that it served, and a miss for those in front.
    pub(crate) fn count_hit(&self, key: &Key, hit: Hit, receipt: Receipt) {
        self.tier().tally.add_saved(receipt.took_nanos());
        let mut chain = self.l1_chain();
        (chain.by_ref().take(hit.depth + 1)).for_each(|cache| cache.count(Counter::Hits));
        chain.for_each(|in_front| in_front.count(Counter::AbsentMisses));
        self.log("get", key, "hit");
    }

    pub(crate) fn count_miss(&self, key: &Key, is_expired: bool, reason: Option<&MissReason>) {
        let (counter, outcome) = match is_expired {
            true => (Counter::ExpiredMisses, "miss (expired)"),
            false => (Counter::AbsentMisses, "miss (absent)"),
        };
        self.l1_chain().for_each(|cache| cache.count(counter));
        match reason {
            Some(reason) => self.log("get", key, format_args!("miss ({reason})")),
            None => self.log("get", key, outcome),
        }
    }

    pub(super) fn log_set(&self, key: &Key, record: &Record, is_stored: bool) {
        if Self::may_be_logging() {
            let lifetime = chi_grammar::duration::format(match record.meta.expires_at {
                Timestamp::NEVER => std::time::Duration::MAX,
                end => end.since(record.meta.created_at),
            });
            let outcome = if is_stored { "stored" } else { "not stored" };
            let size = record.payload.shallow_size();
            let outcome = format!("{outcome}, {size} bytes, expires {lifetime}");
            self.log("set", key, outcome);
        }
    }

    pub(super) fn log(&self, call: &str, key: &Key, outcome: impl std::fmt::Display) {
        if Self::may_be_logging() {
            let (label, namespace) = (self.label(), self.namespace());
            let line = format!("cache {label:?}, namespace {namespace:?}, {call} {key}: {outcome}");
            logging::log(Level::Debug, line);
        }
    }

    /// For a fault that a later step meets again, or makes up for.
    pub(super) fn log_passing(&self, what: &str, error: &Error) {
        if Self::may_be_logging() {
            logging::log(
                Level::Debug,
                format!("{what}: {}", self.locate(error.clone(), None)),
            );
        }
    }

    /// Whether each call is to be logged.
    #[inline]
    pub(crate) fn is_logging() -> bool {
        #[cold]
        fn logger_agrees() -> bool {
            logging::unless_nested(|| log::log_enabled!(target: "chi", Level::Debug)) == Some(true)
        }
        Self::may_be_logging() && logger_agrees()
    }

    /// Like [`is_logging`](Self::is_logging), without asking the logger.
    #[inline]
    pub(super) fn may_be_logging() -> bool {
        Level::Debug <= log::STATIC_MAX_LEVEL && Level::Debug <= log::max_level()
    }
}
