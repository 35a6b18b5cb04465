//! Which instantiation of a function is running.

use std::any::{TypeId, type_name};
use std::sync::{Arc, OnceLock};

use super::function::Function;
use crate::base::Result;
use crate::base::fork_gate::NoFork;
use crate::base::packed::Scope;
use crate::driver::LeaseToken;
use crate::inputs::function_path;
use crate::key;
use crate::options::{Evaluate, Evaluated, while_evaluating};
use crate::program::{Declaration, FunctionOptions, Registration, Site};

const CLOSURE: &str = "::{{closure}}";
const SALT: &str = " #";

/// The static that `#[cached]` puts in a function.
pub struct CachedFn {
    pub(super) site: Site,
    /// The head of a list that only grows. Most functions have no other entry.
    first: OnceLock<Instance>,
}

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

#[allow(missing_docs)]
impl CachedFn {
    pub const fn new(declaration: Declaration) -> Self {
        Self {
            site: Site::new(declaration),
            first: OnceLock::new(),
        }
    }

    pub const fn registration(&'static self) -> Registration {
        Registration(&self.site)
    }

    /// The instantiation that `Marker`, the type of a closure inside the function, belongs to.
    #[inline(always)]
    pub(super) fn instance<Marker>(
        &'static self,
        evaluate: Option<Evaluate<FunctionOptions>>,
    ) -> &'static Instance {
        let id = typeid::of::<Marker>;
        match self.first.get() {
            Some(first) if first.id == id() => first,
            _ => self.find_instance(id, type_name::<Marker>(), evaluate),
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
                site: &self.site,
                id,
                scope: key::function_scope(&self.site.identity(), &name),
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
        let (name, path) = (function_path(marker), self.site.path());
        let name = if name == path { String::new() } else { name };
        // Closures, and local types of one name, print alike. Their entries must stay apart, so
        // they get a salt that no other instantiation or process will have.
        let has_closure_argument = name.matches(CLOSURE).count() > path.matches(CLOSURE).count();
        if has_closure_argument || self.instances().any(|other| other.name == name) {
            let salt = LeaseToken::random().get();
            return format!("{}{SALT}{salt:x}", function_path(marker));
        }
        name
    }

    pub(super) fn instances(&self) -> impl Iterator<Item = &Instance> {
        std::iter::successors(self.first.get(), |it| it.next.get().map(Box::as_ref))
    }
}

impl Instance {
    /// Whether its entries are for this process alone.
    pub(super) fn is_salted(&self) -> bool {
        self.name.contains(SALT)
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
