//! A cached function's options, and its view of its namespace.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use twox_hash::XxHash3_64;

use super::isolation;
use super::namespaces::Namespaces;
use super::request::{Request, Terms};
use super::site::Instance;
use crate::base::{Error, Mode, Result};
use crate::cache::{Cache, Front, Query, Side};
use crate::key::Key;
use crate::object::Entry;
use crate::options::{CacheBuilder, EntryTest, IntoValue, Options, is_evaluating};

/// The options that are a function's own, as the attribute gives them.
#[derive(Clone, Default)]
#[must_use]
pub struct FunctionOptions {
    options: Options,
    version: Option<String>,
    expire_if: Option<EntryTest>,
}

#[allow(missing_docs)]
impl FunctionOptions {
    pub fn new(shared_with_caches: CacheBuilder) -> Self {
        Self {
            options: shared_with_caches.options,
            ..Self::default()
        }
    }

    /// Sets an option that only the attribute has.
    pub fn with(mut self, name: &str, value: impl crate::options::IntoSetting) -> Self {
        self.options.set(name, value.into_value());
        self
    }

    /// `keying` is a hash of `key` and `skip`. A version vouches for the body, but not for those.
    pub fn version(self, version: impl std::fmt::Display, keying: u64) -> Self {
        Self {
            version: Some(format!("{version} {keying:x}")),
            ..self
        }
    }

    pub fn expire_if(self, test: fn(&Entry) -> bool) -> Self {
        Self {
            expire_if: Some(Arc::new(test)),
            ..self
        }
    }

    fn checked(self) -> Result<Self> {
        Ok(Self {
            options: self.options.checked()?,
            ..self
        })
    }
}

/// A function that is ready to be called.
pub(super) struct Function {
    pub(super) cache: Cache,
    pub(super) front: Option<Front>,
    pub(super) fingerprint: u64,
    terms: Terms,
    expire_if: Option<EntryTest>,
    /// What is wrong with the options. The cache then stores nothing.
    pub(super) fault: Option<Error>,
    /// The keys whose background refresh has been started and has not ended.
    pub(super) refreshing: Mutex<HashSet<Key>>,
}

/// A function in hand. Outside a test's isolation it lasts for ever, and is borrowed.
pub(super) type Opened = Cow<'static, Arc<Function>>;

/// Whether `CHI_DISABLE` is set to anything but a plain no.
pub(super) fn is_disabled() -> bool {
    let setting = std::env::var_os("CHI_DISABLE")
        .unwrap_or_default()
        .to_ascii_lowercase();
    !["", "0", "false", "no", "off"]
        .iter()
        .any(|no| setting == *no)
}

impl Instance {
    /// The function as this thread should see it.
    #[inline]
    pub(super) fn function(&'static self) -> Opened {
        match self.function.get() {
            Some(function) if !isolation::is_isolated() => Cow::Borrowed(function),
            _ => Cow::Owned(self.find_or_open()),
        }
    }

    fn find_or_open(&'static self) -> Arc<Function> {
        let world = isolation::current();
        let known = match &world {
            Some(world) => world.functions.lock().get(&self.address()).cloned(),
            None => self.function.get().cloned(),
        };
        if let Some(function) = known {
            return function;
        }
        if is_evaluating() {
            return Arc::new(self.uncached());
        }
        // No lock is held here, because opening runs the user's expressions.
        let (opened, notice) = self.open(
            world
                .as_ref()
                .map_or(Namespaces::global(), |world| &world.namespaces),
        );
        let opened = Arc::new(opened);
        let function = match &world {
            Some(world) => Arc::clone(
                world
                    .functions
                    .lock()
                    .entry(self.address())
                    .or_insert_with(|| Arc::clone(&opened)),
            ),
            None => Arc::clone(self.function.get_or_init(|| Arc::clone(&opened))),
        };
        if let Some(notice) = notice.filter(|_| Arc::ptr_eq(&function, &opened)) {
            function.cache.report(Side::Set, None, notice);
        }
        function
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// The function, and anything that the user should be told once.
    fn open(&self, namespaces: &Namespaces) -> (Function, Option<Error>) {
        if is_disabled() {
            return (self.uncached(), None);
        }
        let opened = self
            .written_options()
            .and_then(FunctionOptions::checked)
            .and_then(|own| Ok((own, namespaces.open(self.site.namespace()?)?)));
        let (own, shared) = match opened {
            Ok(opened) => opened,
            Err(cause) => return (self.broken(namespaces, cause), None),
        };
        if self.has_serde || shared.is_local() {
            return (self.over(namespaces, &shared, &own), None);
        }
        let function = self.site.describe();
        let notice = Error::config(format!(
            "{function} stays in memory: its configured store needs serde on the result"
        ));
        (
            self.over(namespaces, &namespaces.stand_in(shared.namespace()), &own),
            Some(notice),
        )
    }

    fn uncached(&self) -> Function {
        self.over(
            Namespaces::global(),
            &Cache::bare("null", &self.site.path(), Options::default()),
            &FunctionOptions::default(),
        )
    }

    /// A function that runs uncached, with as much of its fault policy as can be made out.
    fn broken(&self, namespaces: &Namespaces, cause: Error) -> Function {
        let namespace = self
            .site
            .namespace()
            .map_or_else(|_| self.site.path(), str::to_owned);
        let void = Cache::bare("null", &namespace, Namespaces::fault_policy(&namespace));
        let own = self.written_options().unwrap_or_default();
        let fault =
            Error::config(format!("{} runs uncached", self.site.describe())).with_cause(cause);
        Function {
            fault: Some(fault),
            ..self.over(namespaces, &void, &own)
        }
    }

    fn over(&self, namespaces: &Namespaces, shared: &Cache, own: &FunctionOptions) -> Function {
        let cache = shared.for_function(namespaces.overrides().over(&own.options));
        let terms = Terms {
            first_lifetime: cache.expires_in().filter(|_| !cache.is_local()),
            ..Terms::new(&own.options)
        };
        // Entries stored under another count, or without their errors, are not this function's.
        let code = own
            .version
            .clone()
            .unwrap_or_else(|| format!("{:x}", self.site.declaration.fingerprint));
        let fingerprint = format!(
            "{code} {:?} {}",
            cache.rules().lifetime.num_uses,
            terms.cache_err
        );
        Function {
            front: Front::of(&cache, terms.refresh_ahead).filter(|_| own.expire_if.is_none()),
            fingerprint: XxHash3_64::oneshot(fingerprint.as_bytes()),
            expire_if: own.expire_if.clone(),
            fault: None,
            refreshing: Mutex::default(),
            cache,
            terms,
        }
    }
}

impl Request {
    /// For one call of `function`. `fingerprint` also covers the watched file, if there is one.
    #[inline]
    pub(super) fn of(
        function: &Opened,
        key: Result<Key>,
        fingerprint: u64,
        caller: Mode,
    ) -> Result<Self> {
        let key = match &function.fault {
            Some(fault) => return Err(fault.clone()),
            None => function.cache.fit_key(key?)?,
        };
        let (cache, rules) = match function {
            Cow::Borrowed(lasting) => (Cow::Borrowed(&lasting.cache), lasting.cache.lend_rules()),
            Cow::Owned(own) => (Cow::Owned(own.cache.clone()), Cow::Owned(own.cache.rules())),
        };
        let mut query = Query::new(&rules);
        (query.fingerprint, query.expire_if) = (Some(fingerprint), function.expire_if.clone());
        Ok(Self {
            mode: cache.mode_for(caller),
            cache,
            rules,
            key,
            query,
            terms: function.terms,
        })
    }
}
