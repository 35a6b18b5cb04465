//! Invalidating a tag in every store that the program names.

use serde::Serialize;

use super::isolation;
use super::namespaces::Namespaces;
use super::switches::is_disabled;
use crate::base::fork_gate::Registry;
use crate::base::{BLOCKING, Error, Mode, Result, block_on};
use crate::cache::Cache;
use crate::inputs::TagId;
use crate::options::Layers;
use crate::program::Site;

/// Makes a miss of every entry that was made from this tag, and of those that are being computed.
///
/// It reaches all of this process's memory, and each store that a cached function or the configuration
/// names, used yet or not. In those it reaches every namespace, even one that only another program or
/// another build knows. It costs the same however many entries and namespaces there are.
///
/// ```
/// #[chi::cached(tags = [("user", id), "users"])]
/// fn name(id: u64) -> String {
///     format!("user {id}")
/// }
///
/// #[chi::cached]
/// fn page(id: u64) -> String {
///     format!("<h1>{}</h1>", name(id))
/// }
///
/// page(7);
/// chi::invalidate_tag(("user", 7))?;
/// page(7); // both run again
/// # Ok::<(), chi::Error>(())
/// ```
///
/// # Errors
///
/// If the tag cannot be encoded, or a store fails. The error names the store, and the others have
/// still been reached. This process then takes the entries for misses, and tries again in the background
/// until the store has the invalidation. Until then, other processes still hit them.
pub fn invalidate_tag(tag: impl Serialize) -> Result<()> {
    invalidate_tags([tag])
}

/// Like [`invalidate_tag`], for many tags at once. Up to 1,024 cost a store one write.
///
/// ```
/// chi::invalidate_tags([("user", 7), ("user", 8)])?;
/// # Ok::<(), chi::Error>(())
/// ```
///
/// # Errors
///
/// As for [`invalidate_tag`]. If one tag cannot be encoded, the others are still invalidated.
pub fn invalidate_tags(tags: impl IntoIterator<Item = impl Serialize>) -> Result<()> {
    let (ids, encoded) = TagId::of_each(tags);
    block_on(invalidate(ids, Mode::Inline)).and(encoded)
}

/// The async form of [`invalidate_tag`].
pub async fn invalidate_tag_async(tag: impl Serialize) -> Result<()> {
    invalidate_tags_async([tag]).await
}

/// The async form of [`invalidate_tags`].
pub async fn invalidate_tags_async(tags: impl IntoIterator<Item = impl Serialize>) -> Result<()> {
    let (ids, encoded) = TagId::of_each(tags);
    invalidate(ids, Mode::Offloaded).await.and(encoded)
}

pub(super) async fn invalidate(ids: Vec<TagId>, caller: Mode) -> Result<()> {
    if ids.is_empty() {
        return Ok(());
    }
    if let Some(private) = isolation::current() {
        let caches = private.namespaces.opened();
        return caches.iter().try_for_each(|it| it.invalidate_here(&ids));
    }
    let (mut faults, tell) = (open_named(), move || Cache::invalidate_everywhere(&ids));
    faults.extend(match caller {
        Mode::Offloaded if Cache::invalidating_may_block() => BLOCKING.run(tell).await,
        _ => tell(),
    });
    Error::first_of(faults)
}

/// Opens each namespace that the program names, and gives the faults of those that cannot be opened.
fn open_named() -> Vec<Error> {
    /// The configuration under which they have all been opened.
    static OPEN_UNDER: Registry<Option<Layers>> = Registry::new(None);

    let done = OPEN_UNDER.lock().clone();
    if is_disabled() || done.is_some_and(|config| config.is_global()) {
        return Vec::new();
    }
    let (namespaces, config) = (Namespaces::global(), Layers::global());
    let configured = config.namespace_names().into_iter().map(Ok);
    let open = |name: Result<&str>| {
        let name = name?;
        (namespaces.open(name, None)).map_err(|cause| {
            Error::new(cause.kind(), format!("namespace {name:?} cannot be opened"))
                .with_cause(cause)
        })
    };
    let of_functions = Site::all().map(|site| open(site.namespace()));
    let faults = Vec::from_iter(
        of_functions
            .chain(configured.map(open))
            .filter_map(Result::err),
    );
    if faults.is_empty() {
        *OPEN_UNDER.lock() = Some(config);
    }
    faults
}
