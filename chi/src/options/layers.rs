//! Configuration as data: named sections of options, in layers.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::error::Error as StdError;
use std::sync::{Arc, LazyLock};

use parking_lot::RwLock;

use super::{CacheBuilder, Options};
use crate::base::{Error, Result};
use crate::driver::{Driver, Factory, Settings};

/// Evaluates the options written in a macro. Their expressions may use `?`.
pub(crate) type Evaluate<T> = fn() -> Result<T, Box<dyn StdError>>;

/// One `config!` invocation.
pub struct Block {
    /// The package that it stands in.
    pub package: &'static str,
    /// Its file and line.
    pub location: &'static str,
    /// What it declares.
    pub items: &'static [Item],
}

/// One section of a `config!` invocation.
#[allow(missing_docs)]
pub enum Item {
    Defaults(Evaluate<CacheBuilder>),
    Storage(&'static str, Evaluate<CacheBuilder>),
    Namespace(&'static str, Evaluate<CacheBuilder>),
    Driver(&'static str, fn(&Settings) -> Result<Box<dyn Driver>>),
}

inventory::collect!(Block);

/// Each section is evaluated by itself, so one that fails spoils only the caches that use it.
type Section = Arc<LazyLock<Result<Options>, Box<dyn FnOnce() -> Result<Options> + Send>>>;

/// The sections of one configuration.
#[derive(Clone, Default)]
pub(crate) struct Layer {
    defaults: Vec<Section>,
    storages: BTreeMap<String, Section>,
    namespaces: BTreeMap<String, Section>,
    drivers: BTreeMap<String, Result<Factory>>,
    /// The package that declares each namespace, where a macro does.
    packages: BTreeMap<String, &'static str>,
}

impl Layer {
    pub(crate) fn add_defaults(
        &mut self,
        options: impl FnOnce() -> Result<Options> + Send + 'static,
    ) {
        self.defaults
            .push(section("`defaults`".to_owned(), options));
    }

    pub(crate) fn add_storage(
        &mut self,
        name: &str,
        options: impl FnOnce() -> Result<Options> + Send + 'static,
    ) {
        let checked = || match options()? {
            nested if nested.get("storage").is_some() => {
                Err(Error::config("a storage cannot name another"))
            }
            options => Ok(options),
        };
        define(&mut self.storages, "storage", name, checked);
    }

    pub(crate) fn add_namespace(
        &mut self,
        name: &str,
        options: impl FnOnce() -> Result<Options> + Send + 'static,
    ) {
        define(&mut self.namespaces, "namespace", name, options);
    }

    pub(crate) fn add_driver(&mut self, name: &str, factory: Factory) {
        let factory = if chi_grammar::drivers::builtin(name).is_some() {
            Err(Error::config(format!(
                "the driver name {name:?} is taken by a built-in one"
            )))
        } else if self.drivers.contains_key(name) {
            Err(Error::config(format!("driver {name:?} is defined twice")))
        } else {
            Ok(factory)
        };
        self.drivers.insert(name.to_owned(), factory);
    }

    fn defaults(&self) -> Result<Options> {
        let mut merged = Options::default();
        for section in &self.defaults {
            let options = (***section).clone()?;
            if let Some((spec, _)) = options
                .iter()
                .find(|(spec, _)| merged.get(spec.name).is_some())
            {
                return Err(Error::config(format!(
                    "the default `{}` is defined twice",
                    spec.name
                )));
            }
            merged = merged.over(&options);
        }
        Ok(merged)
    }

    /// Every `config!` block of the program, merged.
    fn from_blocks() -> Self {
        let mut layer = Self::default();
        for block in inventory::iter::<Block> {
            let deferred = |evaluate: Evaluate<CacheBuilder>| {
                move || Ok(while_evaluating(block.location, evaluate)?.options)
            };
            for item in block.items {
                match *item {
                    Item::Defaults(options) => layer.add_defaults(deferred(options)),
                    Item::Storage(name, options) => layer.add_storage(name, deferred(options)),
                    Item::Driver(name, open) => layer.add_driver(name, Arc::new(open)),
                    Item::Namespace(name, options) => {
                        layer.add_namespace(name, deferred(options));
                        layer.packages.insert(name.to_owned(), block.package);
                    }
                }
            }
        }
        layer
    }
}

fn define(
    sections: &mut BTreeMap<String, Section>,
    sort: &str,
    name: &str,
    options: impl FnOnce() -> Result<Options> + Send + 'static,
) {
    let title = format!("{sort} {name:?}");
    let defined = if sections.contains_key(name) {
        section(title, || Err(Error::config("this name is defined twice")))
    } else {
        section(title, options)
    };
    sections.insert(name.to_owned(), defined);
}

fn section(title: String, options: impl FnOnce() -> Result<Options> + Send + 'static) -> Section {
    let checked = || match options()?.checked()? {
        named if named.get("namespace").is_some() => {
            Err(Error::config("`namespace` cannot be set here"))
        }
        options => Ok(options),
    };
    let titled =
        move || checked().map_err(|cause| Error::config(format!("in {title}")).with_cause(cause));
    Arc::new(LazyLock::new(Box::new(titled)))
}

/// A whole configuration. Where layers set the same option, the earlier one wins.
#[derive(Clone, Default)]
pub(crate) struct Layers(pub(crate) Vec<Arc<Layer>>);

static GLOBAL: LazyLock<RwLock<Layers>> =
    LazyLock::new(|| RwLock::new(Layers(vec![Arc::new(Layer::from_blocks())])));

impl Layers {
    /// The `config!` blocks, under whatever has been installed over them.
    pub(crate) fn global() -> Self {
        GLOBAL.read().clone()
    }

    pub(crate) fn install(&self) {
        let mut global = GLOBAL.write();
        *global = self.over(&global);
    }

    pub(crate) fn over(&self, lower: &Self) -> Self {
        Self(self.0.iter().chain(&lower.0).cloned().collect())
    }

    /// Reports the first section that is bad in itself.
    pub(crate) fn check_sections(&self) -> Result<()> {
        for layer in &self.0 {
            layer.defaults()?;
            let mut named = layer.storages.values().chain(layer.namespaces.values());
            named.try_for_each(|section| (***section).clone().map(drop))?;
            layer
                .drivers
                .values()
                .try_for_each(|factory| factory.clone().map(drop))?;
        }
        Ok(())
    }

    pub(crate) fn defaults(&self) -> Vec<Result<Options>> {
        self.0.iter().map(|layer| layer.defaults()).collect()
    }

    pub(crate) fn storage(&self, name: &str) -> Vec<Result<Options>> {
        self.0
            .iter()
            .filter_map(|layer| Some((***layer.storages.get(name)?).clone()))
            .collect()
    }

    pub(crate) fn namespace(&self, name: &str) -> Vec<Result<Options>> {
        self.0
            .iter()
            .filter_map(|layer| Some((***layer.namespaces.get(name)?).clone()))
            .collect()
    }

    pub(crate) fn driver(&self, name: &str) -> Option<Result<Factory>> {
        self.0
            .iter()
            .find_map(|layer| layer.drivers.get(name).cloned())
    }

    /// The package whose `config!` declares the namespace.
    pub(crate) fn package_of(&self, namespace: &str) -> Option<&'static str> {
        self.0
            .iter()
            .find_map(|layer| layer.packages.get(namespace).copied())
    }

    pub(crate) fn storage_names(&self) -> BTreeSet<&str> {
        self.0
            .iter()
            .flat_map(|layer| layer.storages.keys())
            .map(String::as_str)
            .collect()
    }

    pub(crate) fn namespace_names(&self) -> BTreeSet<&str> {
        self.0
            .iter()
            .flat_map(|layer| layer.namespaces.keys())
            .map(String::as_str)
            .collect()
    }

    pub(crate) fn driver_names(&self) -> BTreeSet<&str> {
        self.0
            .iter()
            .flat_map(|layer| layer.drivers.keys())
            .map(String::as_str)
            .collect()
    }
}

thread_local! {
    static EVALUATING: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread is inside an option's expression. A cached function that is first called
/// from there runs uncached, because its own options may be the ones under way.
pub(crate) fn is_evaluating() -> bool {
    EVALUATING.get()
}

/// Runs the expressions written at `location`. One that panics is a failure like any other.
pub(crate) fn while_evaluating<T>(
    location: &str,
    evaluate: impl FnOnce() -> Result<T, Box<dyn StdError>>,
) -> Result<T> {
    let outer = EVALUATING.replace(true);
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(evaluate));
    EVALUATING.set(outer);
    let cause = match outcome {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(cause)) => cause.to_string(),
        Err(_) => "it panicked".to_owned(),
    };
    Err(Error::config(format!("an option's expression at {location} failed")).with_cause(cause))
}
