//! A cached function's options, and its view of its namespace.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use twox_hash::XxHash3_64;

use super::isolation;
use super::namespaces::Namespaces;
use super::output::Typed;
use super::refresh::Refreshes;
use super::request::{CallRules, Request};
use super::site::Instance;
use crate::base::packed::Scope;
use crate::base::platform::{HAS_SYSTEM, unique_number};
use crate::base::{Error, ErrorKind, Mode, Result};
use crate::cache::{Cache, Direct, Query, Side};
use crate::entry::Entry;
use crate::flight::Flights;
use crate::inputs::frames;
use crate::key::Key;
use crate::options::{CacheBuilder, EntryTest, IntoValue, Options, is_evaluating};

/// The options that are a function's own, as the attribute gives them.
#[derive(Clone, Default)]
#[must_use]
pub struct FunctionOptions {
    options: Options,
    version: Option<String>,
    /// A hash of what the function's text leaves to the build.
    build: Option<u64>,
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

    pub fn built_with(self, inputs: &[&[u8]]) -> Self {
        let fold = |so_far, input: &&[u8]| XxHash3_64::oneshot_with_seed(so_far, input);
        Self {
            build: Some(inputs.iter().fold(0, fold)),
            ..self
        }
    }

    pub fn expire_if(self, test: fn(&Entry) -> bool) -> Self {
        Self {
            expire_if: Some(Arc::new(test)),
            ..self
        }
    }

    /// Text that changes with the function's code, whose tokens have the hash `tokens`. `shared`
    /// are its namespace's options.
    pub(super) fn edition(&self, tokens: u64, shared: &Options) -> String {
        let tokens = self.version.is_none().then_some(tokens);
        let release = self.options.text("release").or(shared.text("release"));
        let parts = [
            tokens.map(|it| it.to_string()),
            self.version.clone(),
            self.build.map(|it| it.to_string()),
            release.map(str::to_owned),
        ];
        parts.map(Option::unwrap_or_default).join("\0")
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
    pub(super) direct: Option<Direct>,
    /// Its hits can be had by a glance at a mapped file.
    pub(super) is_mapped: bool,
    pub(super) scope: Scope,
    pub(super) fingerprint: u64,
    pub(super) call_rules: CallRules,
    expire_if: Option<EntryTest>,
    /// What is wrong with the options. The cache then stores nothing.
    pub(super) fault: Option<Error>,
    pub(super) refreshes: Refreshes,
    /// Its options ask for the background, and its body can go there.
    pub(super) detaches: bool,
    has_told_of_background: AtomicBool,
}

impl Function {
    /// Whether a miss may take the direct way, which neither times nor traces its body.
    #[inline]
    pub(super) fn may_mark(&self) -> bool {
        #[cfg(feature = "tracing")]
        if tracing::span_enabled!(target: "chi", tracing::Level::INFO) {
            return false;
        }
        !self.cache.patience().wants_timing()
    }

    fn check_timing(&self) -> Result<()> {
        let rules = self.cache.rules();
        if self.expire_if.is_some() {
            rules.require_clock("expire_if")?;
        }
        if self.call_rules.traits.sets_own_lifetime {
            rules.require_clock("expires_with")?;
        }
        self.cache.check_timing()
    }

    /// Tells, once, that the platform has nowhere to run this function's refreshes.
    pub(super) fn note_lack_of_background(&self) {
        if !self.has_told_of_background.swap(true, Relaxed) {
            let message = "a refresh needs a thread, and this platform has none, so one caller waits for each new value; `chi::set_spawner` serves async functions with the option in their attribute";
            self.cache
                .report(Side::Set, None, Error::unsupported(message));
        }
    }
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
    /// The function as this thread should see it. `place` is for one of its values.
    #[inline]
    pub(super) fn function(&'static self, place: &dyn Typed) -> Opened {
        match self.function.get() {
            Some(function) if !isolation::is_isolated() => Cow::Borrowed(function),
            _ => Cow::Owned(self.find_or_open(place)),
        }
    }

    fn find_or_open(&'static self, place: &dyn Typed) -> Arc<Function> {
        let (private, address) = (isolation::current(), std::ptr::from_ref(self).addr());
        let known = match &private {
            Some(private) => private.functions.lock().get(&address).cloned(),
            None => self.function.get().cloned(),
        };
        if let Some(function) = known {
            return function;
        }
        let opener = Opener {
            instance: self,
            namespaces: (private.as_ref())
                .map_or(Namespaces::global(), |private| &private.namespaces),
            place,
        };
        if is_evaluating() {
            return Arc::new(opener.uncached());
        }
        // No lock is held here, because opening runs the user's expressions.
        let (opened, notice) = opener.open();
        let opened = Arc::new(opened);
        // Another thread is slow to evaluate an option, and may yet succeed.
        if (opened.fault.as_ref()).is_some_and(|fault| fault.kind() == ErrorKind::Unavailable) {
            return opened;
        }
        let keep = || Arc::clone(&opened);
        let function = match &private {
            Some(private) => {
                Arc::clone(private.functions.lock().entry(address).or_insert_with(keep))
            }
            None => Arc::clone(self.function.get_or_init(keep)),
        };
        if let Some(notice) = notice.filter(|_| Arc::ptr_eq(&function, &opened)) {
            function.cache.report(Side::Set, None, notice);
        }
        function
    }
}

struct Opener<'a> {
    instance: &'a Instance,
    namespaces: &'a Namespaces,
    place: &'a dyn Typed,
}

impl Opener<'_> {
    /// The function, and anything that the user should be told once.
    fn open(&self) -> (Function, Option<Error>) {
        if is_disabled() {
            return (self.uncached(), None);
        }
        let site = self.instance.site;
        let opened = (self.instance.written_options())
            .and_then(FunctionOptions::checked)
            .and_then(|own| Ok((own, self.namespaces.open_for(site)?)));
        let (own, shared) = match opened {
            Ok(opened) => opened,
            Err(cause) => return (self.broken(cause), None),
        };
        let notice = |what: &str| Some(Error::config(format!("{} {what}", site.describe())));
        let lacks_serde = !self.place.traits().has_serde && !shared.is_local();
        let function = match lacks_serde {
            true => self.over(&self.namespaces.stand_in(shared.namespace()), &own),
            false => self.over(&shared, &own),
        };
        if let Err(cause) = function.check_timing() {
            return (self.broken(cause), None);
        }
        if lacks_serde {
            return (
                function,
                notice("stays in memory: its configured store needs serde on the result"),
            );
        }
        if function.cache.rules().stale.wants_background() && !function.detaches {
            return (
                function,
                notice(
                    "cannot run in the background, so one caller waits for each new value; write `stale_while_revalidate` or `soft_timeout` in its attribute",
                ),
            );
        }
        (function, None)
    }

    fn uncached(&self) -> Function {
        let void = Cache::bare("null", self.instance.site.path(), Options::default());
        self.over(&void, &FunctionOptions::default())
    }

    /// A function that runs uncached, with as much of its fault policy as can be made out.
    fn broken(&self, cause: Error) -> Function {
        let (site, is_passing) = (self.instance.site, cause.kind() == ErrorKind::Unavailable);
        let message = format!("{} runs uncached", site.describe());
        if is_passing {
            let fault = Some(Error::new(cause.kind(), message).with_cause(cause));
            return Function {
                fault,
                ..self.uncached()
            };
        }
        let namespace = site.namespace().unwrap_or(site.path());
        let void = Cache::bare("null", namespace, Namespaces::fault_policy(namespace));
        Function {
            fault: Some(Error::config(message).with_cause(cause)),
            ..self.over(&void, &self.instance.written_options().unwrap_or_default())
        }
    }

    fn over(&self, shared: &Cache, own: &FunctionOptions) -> Function {
        let cache = shared.for_function(self.namespaces.overrides().over(&own.options));
        let mut call_rules = CallRules::new(&own.options, self.place.traits());
        call_rules.first_lifetime = cache.expires_in().filter(|_| !cache.is_local());
        // Entries stored under another count, or without their errors, are not this function's.
        let tokens = || format!("{:x}", self.instance.site.declaration.fingerprint);
        let mut fingerprint = format!(
            "{} {:?} {}",
            own.version.clone().unwrap_or_else(tokens),
            cache.rules().lifetime.num_uses,
            call_rules.cache_err
        );
        // Each only where it applies, so that every other function keeps its stored entries.
        fingerprint.extend(own.build.map(|build| format!(" build {build:x}")));
        let release = cache
            .rules()
            .options
            .text("release")
            .map(|name| format!(" release {name}"));
        fingerprint.extend(release);
        fingerprint.extend(cache.rules().tracks.then_some(" track"));
        // With no system, the mark was drawn before a clock could make it this instance's own.
        if !HAS_SYSTEM && self.instance.is_marked() {
            fingerprint += &unique_number().to_string();
        }
        let fingerprint = XxHash3_64::oneshot(fingerprint.as_bytes());
        let direct = match own.expire_if {
            None => Direct::open(
                &cache,
                self.instance.scope,
                fingerprint,
                self.place.inline_type(),
                call_rules.traits.size,
            ),
            // It may ask for an entry's age.
            Some(_) => {
                cache.keep_history();
                None
            }
        };
        Function {
            direct,
            is_mapped: own.expire_if.is_none() && cache.is_plainly_mapped(),
            scope: self.instance.scope,
            fingerprint,
            expire_if: own.expire_if.clone(),
            fault: None,
            has_told_of_background: AtomicBool::new(false),
            refreshes: Flights::new(None),
            detaches: self.instance.site.declaration.can_refresh
                && cache.rules().stale.wants_background(),
            cache,
            call_rules,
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
        query.needs_calls = rules.tracks || frames::is_tracking();
        Ok(Self {
            mode: cache.mode_for(caller),
            watches: Vec::new(),
            cache,
            rules,
            key,
            query,
            call_rules: function.call_rules,
            caller,
        })
    }
}
