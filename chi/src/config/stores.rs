//! Finding what a configuration's stores hold, without creating any.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::Config;
use crate::base::{Error, ErrorKind, Result};
use crate::cache::{Cache, Root};
use crate::driver::{Location, Settings};
use crate::options::{CacheBuilder, Plan};

impl Config {
    /// A cache for each namespace found in the stores that this configuration names, for tools
    /// that look after them. It is [`Root::caches`] for a configuration.
    ///
    /// Subcaches are listed as caches of their own, and stores inside a process are left out. No
    /// file is created. A store with no `root_dir` is looked for in `default_root`, or else in
    /// `CHI_CACHE_DIR`; without either, it is an error. A store that cannot be reached is an
    /// error in the list, so that the others can still be used.
    ///
    /// Not public API: it is for `chi-cli`, which is released in step with this crate.
    #[doc(hidden)]
    pub fn caches(&self, default_root: Option<&Root>) -> Result<Vec<Result<Cache>>> {
        let layers = self.layers();
        let resolve = |builder: CacheBuilder| Plan::resolve(&builder.options, &layers);
        let mut search = Search {
            default_root,
            roots: BTreeMap::new(),
            seen: BTreeSet::new(),
            found: Vec::new(),
        };
        for name in self.namespace_names() {
            search.tiers(
                &resolve(Cache::builder().namespace(name))?,
                Reach::Namespace,
            )?;
        }
        // A function can name a storage, or take the defaults, under a namespace of its own.
        for name in self.storage_names() {
            search.tiers(&resolve(Cache::builder().storage(name))?, Reach::Store)?;
        }
        search.tiers(&resolve(Cache::builder())?, Reach::Store)?;
        Ok(search.found)
    }
}

/// How much of a plan's store is wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    Namespace,
    Store,
}

struct Search<'a> {
    default_root: Option<&'a Root>,
    /// What each root holds, with each cache's first label.
    roots: BTreeMap<PathBuf, Vec<(String, Cache)>>,
    /// The place and the namespace of each cache that has been found.
    seen: BTreeSet<(String, String)>,
    found: Vec<Result<Cache>>,
}

impl Search<'_> {
    fn tiers(&mut self, plan: &Plan, reach: Reach) -> Result<()> {
        match plan.driver.abilities().location {
            Location::Memory | Location::Nowhere | Location::Handle => {}
            Location::Files => self.in_root(plan, reach)?,
            Location::Server | Location::Unknown => self.on_server(plan, reach)?,
        }
        plan.subplans().try_for_each(|plan| self.tiers(plan, reach))
    }

    fn in_root(&mut self, plan: &Plan, reach: Reach) -> Result<()> {
        let driver = plan.driver.name();
        let default = || self.default_root.map(|root| root.path().to_owned());
        let settings = Settings {
            root_dir: plan.options.path("root_dir").or_else(default),
            ..Settings::default()
        };
        let root = settings.chosen_root().ok_or_else(|| {
            Error::config(format!(
                "a `{driver}` store has no `root_dir`, so its root depends on the program; name it"
            ))
        })?;
        let label = match plan.options.text("username") {
            Some(username) => format!("{driver}:{username}"),
            None => driver.to_owned(),
        };
        let root = root.canonicalize().unwrap_or(root);
        let place = format!("{label} {root:?}");
        let caches = self.roots.entry(root).or_insert_with_key(|root| {
            let caches = Root::new(root).caches().unwrap_or_else(|error| {
                self.found.push(Err(error));
                Vec::new()
            });
            caches.into_iter().map(|it| (it.label(), it)).collect()
        });
        for (first_label, cache) in caches.clone() {
            let is_wanted = reach == Reach::Store || cache.namespace() == plan.namespace;
            if is_wanted && first_label == label {
                self.add(&place, cache, plan);
            }
        }
        Ok(())
    }

    fn on_server(&mut self, plan: &Plan, reach: Reach) -> Result<()> {
        let open = |namespace: String| {
            let alone = Plan {
                namespace,
                l1: None,
                mirror: None,
                ..plan.clone()
            };
            Cache::from_plan(&alone, "", Cache::builder().namespace(&alone.namespace))
        };
        let namespaces = match reach {
            Reach::Namespace => vec![plan.namespace.clone()],
            Reach::Store => match open(plan.namespace.clone())?.get_namespaces() {
                Err(error) if error.kind() == ErrorKind::Unsupported => Vec::new(),
                Err(error) => {
                    self.found.push(Err(error));
                    Vec::new()
                }
                Ok(namespaces) => namespaces,
            },
        };
        let address = (plan.options.text("url"), plan.options.list("servers"));
        let prefix = plan.options.text("prefix");
        let prefix = prefix.unwrap_or(Settings::DEFAULT_PREFIX);
        let place = format!("{} {address:?} {prefix}", plan.driver.name());
        for namespace in namespaces {
            self.add(&place, open(namespace)?, plan);
        }
        Ok(())
    }

    fn add(&mut self, place: &str, cache: Cache, plan: &Plan) {
        if (self.seen).insert((place.to_owned(), cache.namespace().to_owned())) {
            if let Some(label) = plan.options.text("label") {
                cache.set_label(label);
            }
            self.found.push(Ok(cache));
        }
    }
}
