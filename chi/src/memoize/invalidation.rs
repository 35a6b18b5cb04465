//! Invalidating a tag in every store that the program names.

use serde::Serialize;

use super::function::is_disabled;
use super::isolation;
use super::namespaces::Namespaces;
use crate::base::{BLOCKING, Error, Mode, Result, block_on};
use crate::cache::Cache;
use crate::inputs::Tag;
use crate::options::Layers;
use crate::program::Site;

/// Makes a miss of every entry that was made from this tag, and of those that are being computed.
///
/// It reaches all of this process's memory, and the store of each namespace that a cached function
/// or the configuration names, used yet or not. It costs the same however many entries there are.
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
/// still been reached.
pub fn invalidate_tag(tag: impl Serialize) -> Result<()> {
    block_on(invalidate(Tag::new(&tag)?, Mode::Inline))
}

/// The async form of [`invalidate_tag`].
pub async fn invalidate_tag_async(tag: impl Serialize) -> Result<()> {
    let tag = Tag::new(&tag)?;
    invalidate(tag, Mode::Offloaded).await
}

pub(super) async fn invalidate(tag: Tag, caller: Mode) -> Result<()> {
    if let Some(private) = isolation::current() {
        let caches = private.namespaces.opened();
        return caches.iter().try_for_each(|it| it.invalidate_here(&tag));
    }
    let (caches, mut faults) = named_caches();
    let may_block = Cache::any_has_tags_outside() || !caches.iter().all(Cache::is_local);
    let tell = move || Cache::invalidate_everywhere(&caches, &tag);
    faults.extend(match caller {
        Mode::Offloaded if may_block => BLOCKING.run(tell).await,
        _ => tell(),
    });
    Error::first_of(faults)
}

/// The cache of each namespace, and the faults of those that cannot be opened.
fn named_caches() -> (Vec<Cache>, Vec<Error>) {
    if is_disabled() {
        return Default::default();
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
    let opened = of_functions.chain(configured.map(open));
    let faults = opened.filter_map(Result::err).collect();
    (namespaces.opened(), faults)
}
