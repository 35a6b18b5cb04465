//! Which instantiation of a function is running.

use std::any::{TypeId, type_name};
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use twox_hash::XxHash3_64;

use super::function::Function;
use super::linked::instantiations_of;
use crate::base::Result;
use crate::base::fork_gate::NoFork;
use crate::base::packed::Scope;
use crate::driver::LeaseToken;
use crate::inputs::function_path;
use crate::inputs::strays::Place;
use crate::key::{self, KeyOrigin};
use crate::options::{Evaluate, Evaluated, while_evaluating};
use crate::program::{Declaration, FunctionOptions, Registration, Site};

const CLOSURE: &str = "::{{closure}}";
/// Starts what sets an instantiation apart from those that print as it does.
const SUFFIX: &str = " #";

/// The static that `#[cached]` puts in a function.
pub struct CachedFn {
    pub(super) site: Site,
    /// The head of a list that only grows. Most functions have no other entry.
    first: OnceLock<Instance>,
    /// Boxed, since few functions need it and the executable has a static for each.
    other_scopes: OnceLock<Box<OtherScopes>>,
}

/// Those of the instantiations that this process may not have called, once a control has asked.
#[derive(Default)]
pub(super) struct OtherScopes {
    pub(super) of_program: OnceLock<Box<[Scope]>>,
    pub(super) in_store: OnceLock<Box<[Scope]>>,
}

/// A function with all its generic arguments known.
#[repr(C)]
pub(super) struct Instance {
    /// It comes first, so that a call has its address at no cost.
    pub(super) key_origin: KeyOrigin,
    pub(super) of: &'static CachedFn,
    pub(super) site: &'static Site,
    /// Its name has a salt, so its entries are for this process alone.
    pub(super) is_salted: bool,
    id: TypeId,
    pub(super) name: String,
    pub(super) scope: Scope,
    evaluate: Option<Evaluate<FunctionOptions>>,
    options: Evaluated<FunctionOptions>,
    pub(super) function: OnceLock<Arc<Function>>,
    /// Boxed to keep the static small.
    pub(super) place: Box<Place>,
    next: OnceLock<Box<Instance>>,
}

#[allow(missing_docs)]
impl CachedFn {
    pub const fn new(declaration: Declaration) -> Self {
        Self {
            site: Site::new(declaration),
            first: OnceLock::new(),
            other_scopes: OnceLock::new(),
        }
    }

    pub const fn registration(&'static self) -> Registration {
        Registration(&self.site)
    }

    /// The instantiation that `Marker`, the type of a closure inside the function, belongs to.
    /// `id` gives that of the type.
    #[inline(always)]
    pub(super) fn instance<Marker>(
        &'static self,
        id: fn() -> TypeId,
        evaluate: Option<Evaluate<FunctionOptions>>,
    ) -> &'static Instance {
        match self.first.get() {
            Some(first) if first.id == typeid::of::<Marker>() => first,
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
            let is_unused = |name: &String| !self.instances().any(|other| other.name == *name);
            let lasting = self.lasting_name(marker, id).filter(is_unused);
            let salted = || {
                format!(
                    "{}{SUFFIX}{:x}",
                    self.site.under_id(function_path(marker)),
                    LeaseToken::random().get()
                )
            };
            let (is_salted, name) = (lasting.is_none(), lasting.unwrap_or_else(salted));
            let key_digest = move || self.instances().find(|it| it.id == id)?.key_digest();
            Instance {
                key_origin: KeyOrigin(Box::leak(Box::new(key_digest))),
                of: self,
                is_salted,
                site: &self.site,
                id,
                scope: key::function_scope(&self.site.identity(), &name),
                name,
                evaluate,
                options: Evaluated::new(),
                function: OnceLock::new(),
                place: Box::new(self.site.place()),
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

    /// The path with its generic arguments, or nothing if there are none. `None` if one is a closure, which has no
    /// name that another build would know it by.
    pub(super) fn lasting_name(&self, marker: &str, id: TypeId) -> Option<String> {
        let (name, path) = (function_path(marker), self.site.own_path());
        if name == path {
            return Some(String::new());
        }
        if name.matches(CLOSURE).count() > path.matches(CLOSURE).count() {
            return None;
        }
        let name = self.site.under_id(name);
        // Types from two versions of a crate print alike, as do those of one name in two blocks.
        if instantiations_of(self).any(|other| other.marker == marker && other.id != id) {
            let mut hash = XxHash3_64::new();
            id.hash(&mut hash);
            return Some(format!("{name}{SUFFIX}{:x}", hash.finish()));
        }
        Some(name)
    }

    pub(super) fn other_scopes(&self) -> &OtherScopes {
        self.other_scopes.get_or_init(Box::default)
    }

    pub(super) fn instances(&self) -> impl Iterator<Item = &Instance> {
        std::iter::successors(self.first.get(), |it| it.next.get().map(Box::as_ref))
    }
}

impl Instance {
    /// The function's own options, of which some may be bad.
    pub(super) fn written_options(&self) -> Result<FunctionOptions> {
        let evaluate = || match self.evaluate {
            Some(options) => while_evaluating(self.site.declaration.location, options),
            None => Ok(FunctionOptions::default()),
        };
        self.options.get_or(evaluate).cloned()
    }
}
