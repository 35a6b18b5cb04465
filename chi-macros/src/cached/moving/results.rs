//! Whether the other crate stored `Err` and `None`. `cached` changed its mind in 2.0.

use syn::{ReturnType, Type};

use super::Origin;
use super::rewrite::Rewrite;
use crate::cached::types;

/// Options that `cached` had dropped by 2.0.
const BEFORE_2: &[&str] = &["time", "time_refresh", "type", "result", "option"];
/// Options that came with 2.0 or later.
const SINCE_2: &[&str] = &[
    "max_size",
    "ttl_secs",
    "ttl_millis",
    "cache_err",
    "force_refresh",
    "in_impl",
    "companions",
    "companions_vis",
    "shards",
];
/// Stores outside the process never held an `Err`.
const OK_ONLY: &[&str] = &["result", "result_fallback", "map_error", "disk", "redis"];

impl Rewrite<'_> {
    pub(super) fn results(&mut self) {
        let ReturnType::Type(_, output) = &self.item.sig.output else {
            return;
        };
        let Type::Path(path) = types::bare(output) else {
            return;
        };
        let Some(last) = path.path.segments.last() else {
            return;
        };
        match &*last.ident.to_string() {
            "Option" => self.none(),
            "Result" => self.errors(self.stored_everything()),
            // No version of either crate saw through an alias.
            alias if alias.ends_with("Result") => self.errors(Some(true)),
            _ => {}
        }
    }

    /// Whether it stored `Err` and `None` unless told not to, as far as the options tell.
    fn stored_everything(&self) -> Option<bool> {
        let has_any = |names: &[&str]| names.iter().any(|name| self.get(name).is_some());
        if self.origin == Origin::Memoize || has_any(BEFORE_2) {
            Some(true)
        } else {
            has_any(SINCE_2).then_some(false)
        }
    }

    fn errors(&mut self, were_stored: Option<bool>) {
        if OK_ONLY.iter().any(|name| self.is_on(name)) || self.get("cache_err").is_some() {
            return;
        }
        match were_stored {
            Some(true) => {
                self.add("cache_err");
                self.note(format!(
                    "`{}` stored this function's `Err`; chi does so only with `cache_err`",
                    self.origin.name()
                ));
            }
            Some(false) => {}
            None => self
                .note("before 2.0, `cached` stored an `Err`; if you rely on that, add `cache_err`"),
        }
    }

    fn none(&mut self) {
        if self.is_on("option") || self.get("cache_none").is_some() {
            return;
        }
        match self.stored_everything() {
            Some(true) => {}
            Some(false) => self.skip_none(),
            None => self.note("chi stores `None`, as `cached` did before 2.0; to leave it out, add `cache_none = false`"),
        }
    }

    pub(super) fn skip_none(&mut self) {
        self.add("cache_none = false");
        self.note("chi stores `None` unless `cache_none = false`");
    }
}
