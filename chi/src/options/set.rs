//! A set of options, checked one by one as they are added.

use std::any::TypeId;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use chi_grammar::literal::Literal;
use chi_grammar::options::{self, Spec};

use super::{DiscardPolicy, Eviction, EvictionHandler, ExpiryPolicy, FaultCallback};
use crate::base::{Clock, Error, Result, Timestamp};
use crate::driver::credentials::Credentials;
use crate::key::{KeyDigester, KeySerializer};
use crate::value::Codec;

/// The value of one option.
#[derive(Clone)]
pub(crate) enum Value {
    Literal(Literal),
    Path(PathBuf),
    Subcache(Options),
    Params(BTreeMap<String, String>),
    Clock(Arc<dyn Clock>),
    Expiry(Arc<dyn ExpiryPolicy>),
    Discard(Arc<dyn DiscardPolicy>, TypeId),
    OnEvict(EvictionHandler, TypeId),
    OnFault(FaultCallback),
    Credentials(Credentials),
    Codec(Codec),
    KeySerializer(KeySerializer),
    KeyDigester(KeyDigester),
}

impl Value {
    pub(crate) fn text(text: impl AsRef<str>) -> Self {
        Self::Literal(Literal::Text(text.as_ref().to_owned()))
    }

    pub(crate) fn on_evict<F: Fn(&Eviction) + Send + Sync + 'static>(callback: F) -> Self {
        Self::OnEvict(Arc::new(callback), TypeId::of::<F>())
    }

    fn is_code(&self) -> bool {
        !matches!(
            self,
            Self::Literal(_) | Self::Path(_) | Self::Subcache(_) | Self::Params(_)
        )
    }

    /// Whether the two say the same. Code cannot be compared, so at most its type is.
    pub(crate) fn agrees_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Literal(ours), Self::Literal(theirs)) => ours == theirs,
            (Self::Path(ours), Self::Path(theirs)) => ours == theirs,
            (Self::Subcache(ours), Self::Subcache(theirs)) => ours.agrees_with(theirs),
            (Self::Params(ours), Self::Params(theirs)) => ours == theirs,
            (Self::Discard(_, ours), Self::Discard(_, theirs))
            | (Self::OnEvict(_, ours), Self::OnEvict(_, theirs)) => ours == theirs,
            (Self::Credentials(ours), Self::Credentials(theirs)) => {
                ours.id().code == theirs.id().code
            }
            _ => std::mem::discriminant(self) == std::mem::discriminant(other),
        }
    }
}

/// The options written in one place, or several places merged.
#[derive(Clone, Default)]
pub(crate) struct Options {
    /// Merging shares the values, so a piece of code is known by its address.
    values: Vec<(&'static Spec, Arc<Value>)>,
    /// The first bad option. It waits here so that builder calls can be chained.
    error: Option<Error>,
}

impl Options {
    /// A set of one option.
    pub(crate) fn one(name: &str, value: Value) -> Result<Self> {
        let mut options = Self::default();
        options.try_set(name, value)?;
        Ok(options)
    }

    /// Sets an option, or remembers why it is bad.
    pub(crate) fn set(&mut self, name: &str, value: Value) {
        if let Err(error) = self.try_set(name, value) {
            self.error.get_or_insert(error);
        }
    }

    pub(crate) fn try_set(&mut self, name: &str, value: Value) -> Result<()> {
        let spec = options::find(name).map_err(Error::config)?;
        let value = match value {
            Value::Literal(literal) => {
                match (spec.name, spec.read(literal).map_err(Error::config)?) {
                    ("root_dir", Literal::Text(path)) => Value::Path(path.into()),
                    ("driver", Literal::Text(name)) => {
                        let name = chi_grammar::drivers::builtin(&name).map_or(name, str::to_owned);
                        Value::Literal(Literal::Text(name))
                    }
                    (_, literal) => Value::Literal(literal),
                }
            }
            Value::Subcache(options) => Value::Subcache(options.checked()?),
            other => other,
        };
        self.remove(spec.name);
        self.values.push((spec, Arc::new(value)));
        Ok(())
    }

    pub(crate) fn remove(&mut self, name: &str) {
        self.retain(|spec| spec.name != name);
    }

    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&Spec) -> bool) {
        self.values.retain(|(spec, _)| keep(spec));
    }

    pub(crate) fn filtered(&self, keep: impl FnMut(&Spec) -> bool) -> Self {
        let mut options = self.clone();
        options.retain(keep);
        options
    }

    /// These options, unless one of them was bad.
    pub(crate) fn checked(self) -> Result<Self> {
        match self.error {
            Some(error) => Err(error),
            None => Ok(self),
        }
    }

    /// These options, with the gaps filled from `lower`.
    pub(crate) fn over(mut self, lower: &Self) -> Self {
        let gaps = lower.values.iter().filter(|(spec, _)| !self.settles(spec));
        let gaps: Vec<_> = gaps.cloned().collect();
        self.values.extend(gaps);
        self
    }

    /// Whether these options leave no say to `spec`. A span and a date are two ways to set one
    /// deadline, so either settles both.
    pub(crate) fn settles(&self, spec: &Spec) -> bool {
        let is_deadline = |spec: &Spec| matches!(spec.name, "expires_in" | "expires_at");
        self.iter()
            .any(|(own, _)| own.name == spec.name || (is_deadline(own) && is_deadline(spec)))
    }

    pub(crate) fn agrees_with(&self, other: &Self) -> bool {
        let agrees = |(spec, ours): (&Spec, &Value)| {
            other
                .get(spec.name)
                .is_some_and(|theirs| ours.agrees_with(theirs))
        };
        self.values.len() == other.values.len() && self.iter().all(agrees)
    }

    /// Like [`agrees_with`](Self::agrees_with), but code must be the very code that `other` has.
    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        let is_shared = |ours| other.iter().any(|(_, theirs)| std::ptr::eq(ours, theirs));
        self.agrees_with(other)
            && self
                .iter()
                .all(|(_, ours)| !ours.is_code() || is_shared(ours))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&'static Spec, &Value)> {
        self.values.iter().map(|(spec, value)| (*spec, &**value))
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Value> {
        debug_assert!(
            options::find(name).is_ok_and(|spec| spec.name == name),
            "{name}"
        );
        self.iter()
            .find(|(spec, _)| spec.name == name)
            .map(|(_, value)| value)
    }
}

/// Defines a getter that gives an option's value if it has the expected form.
macro_rules! getters {
    ($($getter:ident -> $type:ty: $pattern:pat => $value:expr;)*) => {
        impl Options {$(
            pub(crate) fn $getter(&self, name: &str) -> Option<$type> {
                match self.get(name)? {
                    $pattern => Some($value),
                    _ => None,
                }
            }
        )*}
    };
}

getters! {
    text -> &str: Value::Literal(Literal::Text(text)) => text;
    list -> &[String]: Value::Literal(Literal::List(list)) => list;
    flag -> bool: Value::Literal(Literal::Flag(flag)) => *flag;
    number -> u64: Value::Literal(Literal::Integer(number)) => u64::try_from(*number).ok()?;
    float -> f64: Value::Literal(Literal::Float(number)) => *number;
    duration -> Duration: Value::Literal(Literal::Duration(span)) => *span;
    time -> Timestamp: Value::Literal(Literal::Time(time)) => (*time).into();
    path -> PathBuf: Value::Path(path) => path.clone();
    subcache -> &Options: Value::Subcache(options) => options;
    params -> BTreeMap<String, String>: Value::Params(params) => params.clone();
    clock -> Arc<dyn Clock>: Value::Clock(clock) => clock.clone();
    expiry_policy -> Arc<dyn ExpiryPolicy>: Value::Expiry(policy) => policy.clone();
    discard_policy -> Arc<dyn DiscardPolicy>: Value::Discard(policy, _) => policy.clone();
    eviction_handler -> EvictionHandler: Value::OnEvict(handler, _) => handler.clone();
    fault_callback -> FaultCallback: Value::OnFault(callback) => callback.clone();
    credentials -> Credentials: Value::Credentials(credentials) => credentials.clone();
    codec -> Codec: Value::Codec(codec) => codec.clone();
    key_serializer -> KeySerializer: Value::KeySerializer(serializer) => serializer.clone();
    key_digester -> KeyDigester: Value::KeyDigester(digester) => digester.clone();
}
