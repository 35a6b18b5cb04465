//! [`Cache::compute`] and its kin: memoizing a closure under a key of the caller's.

use std::borrow::Cow;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Computation;
use super::output::{Cloner, Describe, Output, Traits, Typed, ValuePlace};
use super::record::RecordRules;
use super::request::Request;
use crate::base::{Mode, Result};
use crate::cache::{Cache, Lifetime, Query, Side};
use crate::inputs::Tag;
use crate::inputs::strays::{Place, Relay};
use crate::options::{ComputeOptions, Options};

/// # Computing
///
/// These return the stored value, or else run the closure and store its result. Callers that want
/// the same key at the same time share one run, as they do under `#[cached]`. A fault, even a bad
/// option, goes to `on_get_error` or `on_set_error`, and the closure's value is still returned.
impl Cache {
    /// The value under `key`, from `compute` if need be.
    #[track_caller]
    pub fn compute<T: Serialize + DeserializeOwned>(
        &self,
        key: impl Serialize,
        options: impl Into<ComputeOptions>,
        compute: impl FnOnce() -> T,
    ) -> T {
        self.run(key, options.into(), || Output::WHOLE.with_serde(), compute)
    }

    /// Like [`compute`](Self::compute), for a closure that can fail. Only `Ok` is stored.
    #[track_caller]
    pub fn try_compute<T: Serialize + DeserializeOwned, E>(
        &self,
        key: impl Serialize,
        options: impl Into<ComputeOptions>,
        compute: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let describe = || Output::OK_ONLY.with_serde();
        self.run(key, options.into(), describe, compute)
    }

    /// Like [`compute`](Self::compute), for a value that memory keeps as it is.
    #[track_caller]
    pub fn compute_raw<T: Clone + Send + Sync + 'static>(
        &self,
        key: impl Serialize,
        options: impl Into<ComputeOptions>,
        compute: impl FnOnce() -> T,
    ) -> T {
        if let Err(error) = self.check_raw() {
            self.report(Side::Set, None, error);
            return compute();
        }
        let describe = || Output {
            cloner: Some(Cloner::CLONED),
            ..Output::WHOLE
        };
        self.run(key, options.into(), describe, compute)
    }

    /// The async form of [`compute`](Self::compute).
    #[track_caller]
    pub fn compute_async<T: Serialize + DeserializeOwned, F: Future<Output = T>>(
        &self,
        key: impl Serialize,
        options: impl Into<ComputeOptions>,
        compute: impl FnOnce() -> F,
    ) -> impl Future<Output = T> {
        let describe = || Output::WHOLE.with_serde();
        self.run_async(Place::of_caller(), key, options, describe, compute)
    }

    /// The async form of [`try_compute`](Self::try_compute).
    #[track_caller]
    pub fn try_compute_async<
        T: Serialize + DeserializeOwned,
        E,
        F: Future<Output = Result<T, E>>,
    >(
        &self,
        key: impl Serialize,
        options: impl Into<ComputeOptions>,
        compute: impl FnOnce() -> F,
    ) -> impl Future<Output = Result<T, E>> {
        let describe = || Output::OK_ONLY.with_serde();
        self.run_async(Place::of_caller(), key, options, describe, compute)
    }

    #[track_caller]
    fn run<D: Describe>(
        &self,
        key: impl Serialize,
        options: ComputeOptions,
        describe: D,
        compute: impl FnOnce() -> D::Out,
    ) -> D::Out {
        let _relay = Relay::at(&Place::of_caller()).enter();
        let (mut place, compute) = (ValuePlace::empty(describe), tagged(&options, compute));
        let request = self.request(key, options, place.traits(), Mode::Inline);
        let mut computation = Computation::NONE;
        if let Some(request) = request {
            computation.look_further(request, &mut place);
        }
        let found = place.kept.map(describe.output().restore);
        found.unwrap_or_else(|| computation.compute(describe, compute))
    }

    async fn run_async<D: Describe, F: Future<Output = D::Out>>(
        &self,
        called_at: Place,
        key: impl Serialize,
        options: impl Into<ComputeOptions>,
        describe: D,
        compute: impl FnOnce() -> F,
    ) -> D::Out {
        let options = options.into();
        let (mut computation, compute) = (Computation::NONE, tagged(&options, compute));
        {
            let _relay = Relay::at(&called_at).enter();
            let mut place = ValuePlace::empty(describe);
            if let Some(request) = self.request(key, options, place.traits(), Mode::Offloaded) {
                computation.look_further(request, &mut place);
            }
            if place.kept.is_some() {
                return place.into_out();
            }
        }
        let rest = computation.answer_async(describe, compute);
        Relay::at(&called_at).wrap(rest).await
    }

    /// With `None` the fault has been reported, and the closure is to run uncached.
    fn request(
        &self,
        key: impl Serialize,
        options: ComputeOptions,
        traits: Traits,
        caller: Mode,
    ) -> Option<Request> {
        let key = self.key(Side::Get, key);
        let key = key.map_err(|error| self.handle(Side::Get, error)).ok()?;
        if !options.set.tags.is_empty() {
            self.note_use_of_tags();
        }
        let rules = self.rules();
        let query = self.tolerate(Side::Get, &key, Query::with_options(&rules, options.get))?;
        let chosen = self.tolerate(Side::Set, &key, rules.admit(options.set.lifespan))?;
        let mut record_rules = RecordRules::new(&Options::default(), traits);
        record_rules.lifetime = Lifetime::new(&chosen);
        let cache = (Cow::Owned(self.clone()), Cow::Owned(rules));
        let asked = (None, key, Vec::new());
        Some(Request::new(cache, asked, query, record_rules, caller))
    }
}

/// `compute`, which first gives its computation the tags of the `options`.
fn tagged<R, F: FnOnce() -> R>(
    options: &ComputeOptions,
    compute: F,
) -> impl FnOnce() -> R + use<R, F> {
    let tags = options.set.tags.clone();
    move || {
        tags.into_iter().for_each(Tag::declare);
        compute()
    }
}
