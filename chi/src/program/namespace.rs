//! What the functions of a namespace say about its store.

use super::Site;
use crate::base::{Error, Result};
use crate::options::{CacheBuilder, Layers, Options, Plan, Value};

/// The functions of a namespace. For a function's first call, the `asker`, no other's expression
/// is run to tell: it could be waiting for that very call.
pub(crate) fn sites_in(namespace: &str, asker: Option<&Site>) -> Vec<&'static Site> {
    let mut sites: Vec<_> = Site::all()
        .filter(|site| asker.is_none_or(|asker| site.has_namespace_at_hand(asker)))
        .filter(|site| site.is_in(namespace))
        .collect();
    sites.sort_by_key(|site| (site.declaration.package, site.declaration.location));
    sites
}

/// A function that is silent on an option accepts what another says.
pub(crate) fn written_options(
    namespace: &str,
    sites: &[&Site],
    config: &Layers,
) -> Result<Options> {
    let named = CacheBuilder::default().namespace(namespace).options;
    let mut merged = named.clone();
    let mut earlier: Vec<(&Site, Options)> = Vec::new();
    for &site in sites {
        let mut ours = site.store_options()?.clone();
        merged = merged.over(&ours);
        // Naming a storage names its driver too.
        if ours.get("storage").is_some() {
            if let Ok(plan) = Plan::resolve(&ours.clone().over(&named), config) {
                ours.set("driver", Value::text(plan.driver.name()));
            }
        }
        for (other, theirs) in &earlier {
            let disputed = (ours.iter()).find(|(spec, ours)| {
                theirs
                    .get(spec.name)
                    .is_some_and(|it| !ours.agrees_with(it))
            });
            if let Some((spec, _)) = disputed {
                let (first, second) = (other.describe(), site.describe());
                return Err(Error::config(format!(
                    "{first} and {second} share namespace {namespace:?} but disagree on `{}`",
                    spec.name
                )));
            }
        }
        earlier.push((site, ours));
    }
    Ok(merged)
}
