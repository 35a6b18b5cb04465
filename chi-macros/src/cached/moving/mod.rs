//! Attributes that were written for the `cached` or `memoize` crate.
//!
//! One error gives the whole attribute as chi spells it. To answer option by option would lead
//! through states that compile and mean something else.

mod create;
mod results;
mod rewrite;
mod written;

use proc_macro2::{Span, TokenStream};
use syn::{Error, ItemFn, Result};

use rewrite::Rewrite;
use written::Written;

/// The options of `cached` 0.x to 4.1 that chi does not have, in any of its attributes. Both have
/// `key`, `max_size`, `cache_err` and `cache_none`.
const CACHED: &[&str] = &[
    "cache_prefix_block",
    "companions",
    "companions_vis",
    "connection_config",
    "convert",
    "create",
    "disk",
    "disk_dir",
    "durable",
    "expires",
    "force_refresh",
    "in_impl",
    "map_error",
    "name",
    "option",
    "redis",
    "refresh",
    "result",
    "result_fallback",
    "shards",
    "size",
    "sync_lock",
    "sync_to_disk_on_cache_change",
    "sync_writes",
    "sync_writes_buckets",
    "time",
    "time_refresh",
    "ttl",
    "ttl_millis",
    "ttl_secs",
    "ty",
    "type",
    "unbound",
    "unsync_reads",
    "with_cached_flag",
];

const MEMOIZE: &[&str] = &[
    "Capacity",
    "CustomHasher",
    "HasherInit",
    "Ignore",
    "SharedCache",
    "TimeToLive",
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Cached,
    Memoize,
}

impl Origin {
    fn of(option: &Written) -> Option<Self> {
        if CACHED.contains(&&*option.name) {
            Some(Self::Cached)
        } else {
            MEMOIZE.contains(&&*option.name).then_some(Self::Memoize)
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Cached => "cached",
            Self::Memoize => "memoize",
        }
    }
}

/// The error for options that chi has refused, if any of them is another crate's.
pub(super) fn check(options: TokenStream, item: &ItemFn) -> Result<()> {
    let Some(options) = written::parse(options) else {
        return Ok(());
    };
    let foreign = |option| Origin::of(option).map(|origin| (option, origin));
    let Some((culprit, origin)) = options.iter().find_map(foreign) else {
        return Ok(());
    };
    let rewrite = Rewrite::of(&options, origin, item);
    let mut message = format!(
        "`{}` is an option of the `{}` crate; for chi, write\n\n    {}\n",
        culprit.name,
        origin.name(),
        attribute(&rewrite.options()),
    );
    for note in rewrite.notes() {
        message.push_str(&format!("\n- {note}"));
    }
    Err(Error::new(culprit.span, message))
}

/// The attribute with these options, under the name by which it was called.
fn attribute(options: &[String]) -> String {
    let source = Span::call_site().source_text().unwrap_or_default();
    let path = source.trim_start_matches(['#', '[']).split('(').next();
    let path = path.filter(|path| !path.is_empty()).unwrap_or("cached");
    match options {
        [] => format!("#[{path}]"),
        _ => format!("#[{path}({})]", options.join(", ")),
    }
}
