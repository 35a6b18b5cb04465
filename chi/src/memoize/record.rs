//! What is stored of a computed value, and for how long.

use std::sync::Arc;
use std::time::Duration;

use super::output::{Question, Traits, Typed, ValueKind};
use crate::base::Result;
use crate::cache::{Cache, Lifetime, Rules, Warning};
use crate::entry::Record;
use crate::inputs::Inputs;
use crate::options::Options;

/// The options of a function, or of one `compute`, that decide this and are not its cache's.
#[derive(Clone, Copy)]
pub(super) struct RecordRules {
    pub(super) traits: Traits,
    /// In place of the cache's own.
    pub(super) lifetime: Lifetime,
    cache_none: bool,
    pub(super) cache_err: bool,
    pub(super) negative_expires_in: Option<Duration>,
    /// By [`ValueKind`]: whether `build` gives every such value the cache's own lifetime.
    pub(super) are_alike: [bool; 5],
}

impl RecordRules {
    pub(super) fn new(options: &Options, traits: Traits) -> Self {
        let mut rules = Self {
            traits,
            lifetime: Lifetime::default(),
            cache_none: options.flag("cache_none").unwrap_or(true),
            cache_err: options.flag("cache_err").unwrap_or(false),
            negative_expires_in: options.duration("negative_expires_in"),
            are_alike: [false; 5],
        };
        for kind in [ValueKind::Good, ValueKind::None, ValueKind::Error] {
            rules.are_alike[kind as usize] =
                !traits.has_hooks && rules.for_kind(kind) == Some(None);
        }
        rules
    }

    /// `Some` if values of this `kind` are stored, with any lifetime that is the kind's own.
    #[inline]
    fn for_kind(&self, kind: ValueKind) -> Option<Option<Duration>> {
        match kind {
            ValueKind::Good => Some(None),
            ValueKind::None => self.cache_none.then_some(self.negative_expires_in),
            ValueKind::Error => self.cache_err.then_some(self.negative_expires_in),
            ValueKind::Absent => self.negative_expires_in.map(Some),
            ValueKind::Nothing => None,
        }
    }

    /// The record for the value in `place`, or `None` if it is not to be stored. `uses_taken` is 1
    /// if the value answers a call.
    pub(super) fn build(
        &self,
        place: &dyn Typed,
        (fingerprint, inputs, uses_taken): (u64, Option<Arc<Inputs>>, u64),
        (cache, rules): (&Cache, &Rules),
    ) -> Result<Option<Record>> {
        let (Some(mut span), mut is_wanted) = (self.for_kind(place.inspect().0), true) else {
            return Ok(None);
        };
        place.ask(Question::IsWanted(&mut is_wanted));
        if !is_wanted || (cache.is_void() && !cache.has_subcaches()) {
            return Ok(None);
        }
        let (mut from_value, mut weight) = (None, None);
        if span.is_none() {
            place.ask(Question::Lifetime(&mut from_value));
            span = from_value.transpose()?;
        }
        place.ask(Question::Weight(&mut weight));
        let lifetime = Lifetime {
            expires_in: span.or(self.lifetime.expires_in),
            ..self.lifetime
        };
        let payload = place.to_payload(cache.has_memory_tier(), &rules.encoding)?;
        let now = cache.time_of_creation(rules, &lifetime);
        let meta = rules.start_at(now, lifetime, fingerprint, uses_taken);
        if rules.lifetime.expires_at == Some(meta.expires_at) && meta.expires_at <= now {
            let what = "computes each time, because its `expires_at` has passed; that is evaluated only once, so use `expires_in`, or `expires_with` for a time that moves";
            cache.warn(Warning::ExpiredAtBirth, what);
        }
        if payload.native_value().is_none()
            && cache.has_memory_tier()
            && cache.looks_for_rc()
            && place.holds_rc()
        {
            let what = "rebuilds its result at each hit, because that holds an `Rc`, which threads cannot share; use `Arc` for a cheap clone";
            cache.warn(Warning::HoldsRc, what);
        }
        Ok(Some(Record {
            meta,
            payload: payload.made_from(inputs),
            weight,
        }))
    }
}
