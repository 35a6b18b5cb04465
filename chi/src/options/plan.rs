//! From the options written in many places to those of one cache and its subcaches.

use chi_grammar::options::{Owner, Spec, check_companions};
use chi_grammar::{drivers, spelling};

use super::{Layers, Options, Value};
use crate::base::{Error, Result, logging};
use crate::driver::{self, Abilities, Factory, Location};

/// Everything needed to open a cache.
#[derive(Clone)]
pub(crate) struct Plan {
    pub(crate) namespace: String,
    pub(crate) driver: DriverChoice,
    /// The options in force. For a subcache, without those that it inherits.
    pub(crate) options: Options,
    pub(crate) l1: Option<Box<Plan>>,
    pub(crate) mirror: Option<Box<Plan>>,
}

#[derive(Clone)]
pub(crate) enum DriverChoice {
    Builtin(&'static str),
    Custom(String, Factory),
}

impl DriverChoice {
    pub(crate) fn name(&self) -> &str {
        match self {
            Self::Builtin(name) => name,
            Self::Custom(name, _) => name,
        }
    }

    /// Its name, and the address of a custom one's factory.
    pub(crate) fn identity(&self) -> (String, usize) {
        match self {
            Self::Builtin(name) => ((*name).to_owned(), 0),
            Self::Custom(name, factory) => (name.clone(), std::sync::Arc::as_ptr(factory).addr()),
        }
    }

    pub(crate) fn abilities(&self) -> Abilities {
        match self {
            Self::Builtin(name) => Abilities::of_builtin(name),
            Self::Custom(..) => Abilities::OF_CUSTOM,
        }
    }

    /// A custom driver may wrap any other, so every option may mean something to it.
    pub(crate) fn check(&self, spec: &Spec) -> Result<(), String> {
        match self {
            Self::Builtin(name) => spec.check_driver(name),
            Self::Custom(..) => Ok(()),
        }
    }
}

const DEFAULT_NAMESPACE: &str = "Default";

impl Plan {
    /// Fills the gaps in the `written` options from `config`, and checks the whole.
    pub(crate) fn resolve(written: &Options, config: &Layers) -> Result<Self> {
        Resolver {
            config,
            is_lenient: false,
        }
        .cache(written)
    }

    /// Like [`resolve`](Self::resolve), but in memory alone, and passing over the sections that
    /// fail: a test has no use for a server's address.
    pub(crate) fn resolve_in_memory(written: &Options, config: &Layers) -> Result<Self> {
        Resolver {
            config,
            is_lenient: true,
        }
        .cache(written)
    }

    /// A cache of its own on a driver that needs no options.
    pub(crate) fn bare(driver: &'static str, namespace: &str, options: Options) -> Self {
        let keeps = |spec: &Spec| {
            !matches!(spec.name, "global" | "l1_cache" | "mirror_cache")
                && spec.check_driver(driver).is_ok()
        };
        let mut options = options.filtered(keeps);
        options.set("driver", Value::text(driver));
        let driver = DriverChoice::Builtin(driver);
        Self {
            namespace: namespace.to_owned(),
            driver,
            options,
            l1: None,
            mirror: None,
        }
    }

    /// Refuses a `soft_timeout` or `retry_after` that is meant for this namespace, if neither the
    /// plan nor a function that `also_sets` an option gives it an old value. In `defaults` and
    /// storages they are meant for whoever has one.
    pub(crate) fn check_stale_options(
        &self,
        written: &Options,
        config: &Layers,
        also_sets: impl Fn(&str) -> bool,
    ) -> Result<()> {
        let is_set = |name: &str| self.options.get(name).is_some() || also_sets(name);
        let sections: Vec<_> = config
            .namespace(&self.namespace)
            .into_iter()
            .flatten()
            .collect();
        let mut specs = sections.iter().chain([written]).flat_map(Options::iter);
        specs.try_for_each(|(spec, _)| check_companions(spec.name, is_set).map_err(Error::config))
    }

    /// Whether any tier needs values encoded.
    pub(crate) fn has_external_tier(&self) -> bool {
        self.driver.abilities().encodes() || self.subplans().any(Self::has_external_tier)
    }

    pub(crate) fn is_size_aware(&self) -> bool {
        let has_limit = ["max_size", "max_entries"]
            .iter()
            .any(|name| self.options.get(name).is_some());
        has_limit || self.options.flag("is_size_aware") == Some(true)
    }

    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        self.options.is_same_as(&other.options)
            && self
                .subplans()
                .zip(other.subplans())
                .all(|(ours, theirs)| ours.is_same_as(theirs))
    }

    /// A tier that drops its copy must not drop another tier's original with it.
    fn check_stores_differ<'a>(&'a self, seen: &mut Vec<&'a Self>) -> Result<()> {
        if seen.iter().any(|other| self.has_the_store_of(other)) {
            return Err(Error::config(format!(
                "two tiers are the same `{}` store; give the subcache a place or a `namespace` of its own",
                self.driver.name()
            )));
        }
        seen.push(self);
        self.subplans()
            .try_for_each(|subplan| subplan.check_stores_differ(seen))
    }

    /// Whether another cache, built from the same options, is known to have the same entries.
    fn has_shared_store(&self) -> bool {
        let driver = self.driver.abilities();
        driver.is_shared()
            || (driver.location == Location::Memory && self.options.flag("global") == Some(true))
    }

    /// Whether a subcache, at any depth, may also be another cache's.
    pub(crate) fn has_shared_subcache(&self) -> bool {
        self.subplans()
            .any(|plan| plan.has_shared_store() || plan.has_shared_subcache())
    }

    /// The levels of subcaches below this cache.
    pub(crate) fn height(&self) -> usize {
        self.subplans()
            .map(|plan| plan.height() + 1)
            .max()
            .unwrap_or(0)
    }

    fn has_the_store_of(&self, other: &Self) -> bool {
        let place = |plan: &Self| {
            plan.options.filtered(|spec| {
                matches!(
                    spec.name,
                    "global" | "root_dir" | "username" | "url" | "servers"
                )
            })
        };
        self.has_shared_store()
            && (self.driver.name(), &self.namespace) == (other.driver.name(), &other.namespace)
            && place(self).agrees_with(&place(other))
    }

    pub(crate) fn subplans(&self) -> impl Iterator<Item = &Self> {
        self.l1.iter().chain(&self.mirror).map(|plan| &**plan)
    }
}

struct Resolver<'a> {
    config: &'a Layers,
    is_lenient: bool,
}

/// The places that options come from, highest first. The first is the attribute or builder.
struct Sources {
    places: Vec<Options>,
    /// The place that names the storage, and the range of that storage's own places.
    storage: Option<(usize, std::ops::Range<usize>)>,
}

impl Resolver<'_> {
    fn cache(&self, written: &Options) -> Result<Plan> {
        let written = written.clone().checked()?;
        let namespace = written
            .text("namespace")
            .unwrap_or(DEFAULT_NAMESPACE)
            .to_owned();
        let mut upper = vec![written];
        upper.extend(self.sections(self.config.namespace(&namespace))?);
        let sources = self.with_storage(upper, self.sections(self.config.defaults())?)?;
        if self.is_lenient {
            let merged = merge(&sources.places);
            let is_kept = |&name: &&str| !Abilities::of_builtin(name).encodes();
            let driver = drivers::all()
                .filter(is_kept)
                .find(|&it| merged.text("driver") == Some(it));
            return Ok(Plan::bare(driver.unwrap_or("memory"), &namespace, merged));
        }
        let plan = self.plan(namespace, sources, &mut Vec::new())?;
        plan.check_stores_differ(&mut Vec::new())?;
        Ok(plan)
    }

    /// `ancestry` holds the storages of the subcaches above, to catch one that contains itself.
    fn subcache(
        &self,
        written: &Options,
        namespace: &str,
        ancestry: &mut Vec<String>,
    ) -> Result<Plan> {
        for (spec, _) in written.iter() {
            spec.check_in_subcache().map_err(Error::config)?;
        }
        // The parent has applied the defaults. Only those that say where a store is remain.
        let locates =
            |spec: &Spec| matches!(spec.name, "root_dir" | "file_mode" | "username" | "timeout");
        let defaults = self.sections(self.config.defaults())?;
        let defaults = defaults
            .iter()
            .map(|options| options.filtered(locates))
            .collect();
        let mut sources = self.with_storage(vec![written.clone()], defaults)?;
        for place in &mut sources.places {
            place.retain(|spec| spec.in_subcache);
        }
        let depth = ancestry.len();
        if let Some(storage) = written.text("storage") {
            if ancestry.iter().any(|above| above == storage) {
                return Err(Error::config(format!(
                    "storage {storage:?} is its own subcache"
                )));
            }
            ancestry.push(storage.to_owned());
        }
        let namespace = written.text("namespace").unwrap_or(namespace).to_owned();
        let plan = self.plan(namespace, sources, ancestry);
        ancestry.truncate(depth);
        plan
    }

    fn sections(&self, sections: Vec<Result<Options>>) -> Result<Vec<Options>> {
        sections
            .into_iter()
            .filter(|section| section.is_ok() || !self.is_lenient)
            .collect()
    }

    /// Puts the storage that `upper` or `defaults` names between the two.
    fn with_storage(&self, mut places: Vec<Options>, defaults: Vec<Options>) -> Result<Sources> {
        let start = places.len();
        places.extend(defaults);
        let named = places
            .iter()
            .enumerate()
            .find_map(|(at, place)| Some((at, place.text("storage")?)));
        let Some((named_at, name)) = named else {
            return Ok(Sources {
                places,
                storage: None,
            });
        };
        let sections = self.config.storage(name);
        if sections.is_empty() && !self.is_lenient {
            let known = Vec::from_iter(self.config.storage_names());
            return Err(Error::config(spelling::unknown("storage", name, &known)));
        }
        let sections = self.sections(sections)?;
        let range = start..start + sections.len();
        let named_at = if named_at < start {
            named_at
        } else {
            named_at + sections.len()
        };
        places.splice(start..start, sections);
        Ok(Sources {
            places,
            storage: Some((named_at, range)),
        })
    }

    fn plan(
        &self,
        namespace: String,
        mut sources: Sources,
        ancestry: &mut Vec<String>,
    ) -> Result<Plan> {
        let chosen_at = sources
            .places
            .iter()
            .position(|place| place.get("driver").is_some());
        let driver = self.driver(chosen_at.and_then(|at| sources.places[at].text("driver")))?;

        // An option stands beside the driver where that is named, or its storage is.
        let chosen_at = chosen_at.unwrap_or(0);
        let through_storage = sources
            .storage
            .filter(|(_, range)| range.contains(&chosen_at));
        for at in [chosen_at]
            .into_iter()
            .chain(through_storage.map(|(named_at, _)| named_at))
        {
            for (spec, _) in sources.places[at].iter() {
                driver.check(spec).map_err(Error::config)?;
            }
        }
        for why in sources.places[0]
            .iter()
            .filter_map(|(spec, _)| driver.check(spec).err())
        {
            logging::log(log::Level::Warn, format!("namespace {namespace:?}: {why}"));
        }
        for place in &mut sources.places {
            place.retain(|spec| driver.check(spec).is_ok() && spec.owner != Owner::Attribute);
        }

        let options = merge(&sources.places);
        let mut subplan = |name| {
            let resolve = |written| self.subcache(written, &namespace, ancestry).map(Box::new);
            options.subcache(name).map(resolve).transpose()
        };
        let (l1, mirror) = (subplan("l1_cache")?, subplan("mirror_cache")?);
        Ok(Plan {
            namespace,
            driver,
            options,
            l1,
            mirror,
        })
    }

    fn driver(&self, name: Option<&str>) -> Result<DriverChoice> {
        let name = name.unwrap_or("memory");
        if let Some(builtin) = drivers::builtin(name) {
            driver::check_feature(builtin)?;
            return Ok(DriverChoice::Builtin(builtin));
        }
        match self.config.driver(name) {
            Some(factory) => Ok(DriverChoice::Custom(name.to_owned(), factory?)),
            None => {
                let mut known = Vec::from_iter(self.config.driver_names());
                known.extend(drivers::all().map(|name| name as &str));
                Err(Error::config(spelling::unknown("driver", name, &known)))
            }
        }
    }
}

fn merge(places: &[Options]) -> Options {
    places.iter().fold(Options::default(), Options::over)
}
