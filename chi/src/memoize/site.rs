//! Where a function is written, and which instantiation of it is running.

use std::any::TypeId;
use std::sync::{Arc, OnceLock};

use super::function::{Function, FunctionOptions};
use super::tracking::{Edition, Followed};
use crate::base::Result;
use crate::base::fork_gate::NoFork;
use crate::base::packed::Scope;
use crate::driver::LeaseToken;
use crate::inputs::function_path;
use crate::key;
use crate::options::{CacheBuilder, Evaluate, Evaluated, Options, while_evaluating};

const CLOSURE: &str = "::{{closure}}";
const MARK: &str = " #";

/// What the attribute knows of a function at compile time.
#[allow(missing_docs)]
pub struct Declaration {
    pub package: &'static str,
    pub package_version: &'static str,
    /// File and line.
    pub location: &'static str,
    /// The type name of an item inside the function.
    pub inner_item: fn() -> &'static str,
    /// A hash of the function's tokens.
    pub fingerprint: u64,
    pub namespace: Option<Evaluate<String>>,
    /// A hash of the namespace's expression, if that can run code of the user's.
    pub namespace_code: Option<u64>,
    /// The options that belong to the namespace's store.
    pub store: Option<Evaluate<CacheBuilder>>,
    /// Which of the options that serve old values the attribute has.
    pub old_value_options: &'static [&'static str],
    /// Whether the body can outlive a call.
    pub can_refresh: bool,
    pub edition: Edition,
}

/// One `#[cached]` function. All of a program's are known before any is called.
pub struct Site {
    pub(super) declaration: Declaration,
    path: OnceLock<String>,
    namespace: Evaluated<String>,
    store: Evaluated<Options>,
    pub(super) followed: OnceLock<Box<Followed>>,
    /// The head of a list that only grows. Most functions have no other entry.
    first: OnceLock<Instance>,
}

/// Enters a site in the program's list of them.
pub struct Registration(pub &'static Site);

inventory::collect!(Registration);

/// A function with all its generic arguments known.
pub(super) struct Instance {
    pub(super) site: &'static Site,
    id: TypeId,
    pub(super) name: String,
    pub(super) scope: Scope,
    evaluate: Option<Evaluate<FunctionOptions>>,
    options: Evaluated<FunctionOptions>,
    pub(super) function: OnceLock<Arc<Function>>,
    next: OnceLock<Box<Instance>>,
}

impl Site {
    #[allow(missing_docs)]
    pub const fn new(declaration: Declaration) -> Self {
        Self {
            declaration,
            path: OnceLock::new(),
            namespace: Evaluated::new(),
            store: Evaluated::new(),
            followed: OnceLock::new(),
            first: OnceLock::new(),
        }
    }

    /// Every cached function of the program.
    pub(super) fn all() -> impl Iterator<Item = &'static Self> {
        inventory::iter::<Registration>
            .into_iter()
            .map(|registration| registration.0)
    }

    /// The function's path, without generic arguments.
    pub(super) fn path(&self) -> &str {
        self.path.get_or_init(|| {
            let inner_item = (self.declaration.inner_item)();
            let function = inner_item.rsplit_once("::");
            function_path(function.map_or(inner_item, |(function, _)| function))
        })
    }

    /// Where the function stands, for messages.
    pub(super) fn describe(&self) -> String {
        format!("`{}` ({})", self.path(), self.declaration.location)
    }

    /// The start of each of the function's keys.
    pub(super) fn identity(&self) -> String {
        format!(
            "{}{} {}",
            self.declaration.package,
            self.twin_mark(),
            self.path()
        )
    }

    /// Tells apart functions with one path: those in different blocks of one body, or in two
    /// versions of a package. Empty for all others.
    fn twin_mark(&self) -> String {
        let path = self.path();
        let mut twins: Vec<_> = Self::all()
            .filter(|site| {
                site.declaration.package == self.declaration.package && site.path() == path
            })
            .collect();
        twins.sort_by_key(
            |Self {
                 declaration: twin, ..
             }| {
                (
                    twin.package_version,
                    twin.location.len(),
                    twin.location,
                    twin.fingerprint,
                )
            },
        );
        match twins.iter().position(|twin| std::ptr::eq(*twin, self)) {
            Some(place) if twins.len() > 1 => format!("#{}", place + 1),
            _ => String::new(),
        }
    }

    pub(super) fn namespace(&self) -> Result<&str> {
        let evaluate = || match self.declaration.namespace {
            Some(namespace) => while_evaluating(self.declaration.location, namespace),
            None => Ok(self.path().to_owned() + &self.twin_mark()),
        };
        self.namespace.get_or(evaluate).map(String::as_str)
    }

    /// Each first call asks this of every function, so most are ruled out by their path alone.
    pub(super) fn is_in(&self, namespace: &str) -> bool {
        (self.declaration.namespace.is_some() || namespace.starts_with(self.path()))
            && self.namespace().is_ok_and(|own| own == namespace)
    }

    /// Whether asking for the namespace runs no code of the user's but what `asker` has run.
    pub(super) fn has_namespace_at_hand(&self, asker: &Self) -> bool {
        let code = self.declaration.namespace_code;
        code.is_none() || code == asker.declaration.namespace_code || self.namespace.is_done()
    }

    pub(super) fn store_options(&self) -> Result<&Options> {
        self.store.get_or(|| match self.declaration.store {
            Some(store) => while_evaluating(self.declaration.location, store)?
                .options
                .checked(),
            None => Ok(Options::default()),
        })
    }

    /// The instantiation that `Marker`, the type of a closure inside the function, belongs to.
    #[inline(always)]
    pub(super) fn instance<Marker>(
        &'static self,
        evaluate: Option<Evaluate<FunctionOptions>>,
    ) -> &'static Instance {
        let id = typeid::of::<Marker>();
        match self.first.get() {
            Some(first) if first.id == id => first,
            _ => self.find_instance(
                typeid::of::<Marker>,
                std::any::type_name::<Marker>(),
                evaluate,
            ),
        }
    }

    #[inline(never)]
    fn find_instance(
        &'static self,
        id: fn() -> TypeId,
        marker: &str,
        evaluate: Option<Evaluate<FunctionOptions>>,
    ) -> &'static Instance {
        let id = id();
        let create = || {
            let name = self.instance_name(marker);
            Instance {
                site: self,
                id,
                scope: key::function_scope(&self.identity(), &name),
                name,
                evaluate,
                options: Evaluated::new(),
                function: OnceLock::new(),
                next: OnceLock::new(),
            }
        };
        if let Some(known) = self.instances().find(|instance| instance.id == id) {
            return known;
        }
        // A child would wait for ever for an instance that was being made.
        let _no_fork = NoFork::enter();
        let mut instance = self.first.get_or_init(create);
        while instance.id != id {
            instance = instance.next.get_or_init(|| Box::new(create()));
        }
        instance
    }

    /// The path with its generic arguments, or nothing if there are none.
    fn instance_name(&self, marker: &str) -> String {
        let (name, path) = (function_path(marker), self.path());
        let name = if name == path { String::new() } else { name };
        // Closures, and local types of one name, print alike. Their entries must stay apart, so
        // they get a mark that no other instantiation or process will have.
        let has_closure_argument = name.matches(CLOSURE).count() > path.matches(CLOSURE).count();
        if has_closure_argument || self.instances().any(|other| other.name == name) {
            return format!(
                "{}{MARK}{:x}",
                function_path(marker),
                LeaseToken::random().get()
            );
        }
        name
    }

    pub(super) fn instances(&self) -> impl Iterator<Item = &Instance> {
        std::iter::successors(self.first.get(), |instance| {
            instance.next.get().map(|next| &**next)
        })
    }
}

impl Instance {
    /// Whether its entries are for this process alone.
    pub(super) fn is_marked(&self) -> bool {
        self.name.contains(MARK)
    }

    /// The function's own options, of which some may be bad.
    pub(super) fn written_options(&self) -> Result<FunctionOptions> {
        let evaluate = || match self.evaluate {
            Some(options) => while_evaluating(self.site.declaration.location, options),
            None => Ok(FunctionOptions::default()),
        };
        self.options.get_or(evaluate).cloned()
    }
}
