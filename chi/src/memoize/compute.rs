//! [`Cache::compute`] and its kin: memoizing a closure under a key of the caller's.

use std::borrow::Cow;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Kit;
use super::kit::Cloner;
use super::request::{Request, Terms};
use crate::base::{Mode, Result};
use crate::cache::{Cache, Lifetime, Query, Side};
use crate::options::{ComputeOptions, Options};

/// # Computing
///
/// These return the stored value, or else run the closure and store its result. Callers that want
/// the same key at the same time share one run, as they do under `#[cached]`. A fault, even a bad
/// option, goes to `on_get_error` or `on_set_error`, and the closure's value is still returned.
impl Cache {
    /// The value under `key`, from `compute` if need be.
    pub fn compute<T: Serialize + DeserializeOwned>(
        &self,
        key: impl Serialize,
        options: impl Into<ComputeOptions>,
        compute: impl FnOnce() -> T,
    ) -> T {
        run(
            self.request(key, options.into(), Mode::Inline),
            Kit::plain().with_serde(),
            compute,
        )
    }

    /// Like [`compute`](Self::compute), for a closure that can fail. Only `Ok` is stored.
    pub fn try_compute<T: Serialize + DeserializeOwned, E>(
        &self,
        key: impl Serialize,
        options: impl Into<ComputeOptions>,
        compute: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        run(
            self.request(key, options.into(), Mode::Inline),
            Kit::ok_only().with_serde(),
            compute,
        )
    }

    /// Like [`compute`](Self::compute), for a value that memory keeps as it is.
    pub fn compute_raw<T: Clone + Send + Sync + 'static>(
        &self,
        key: impl Serialize,
        options: impl Into<ComputeOptions>,
        compute: impl FnOnce() -> T,
    ) -> T {
        let in_memory = self
            .check_raw()
            .map_err(|error| self.report(Side::Set, None, error))
            .ok();
        let request = in_memory.and_then(|()| self.request(key, options.into(), Mode::Inline));
        run(
            request,
            Kit {
                cloner: Some(Cloner::new()),
                ..Kit::plain()
            },
            compute,
        )
    }

    /// The async form of [`compute`](Self::compute).
    pub async fn compute_async<T: Serialize + DeserializeOwned, F: Future<Output = T>>(
        &self,
        key: impl Serialize,
        options: impl Into<ComputeOptions>,
        compute: impl FnOnce() -> F,
    ) -> T {
        run_async(
            self.request(key, options.into(), Mode::Offloaded),
            Kit::plain().with_serde(),
            compute,
        )
        .await
    }

    /// The async form of [`try_compute`](Self::try_compute).
    pub async fn try_compute_async<
        T: Serialize + DeserializeOwned,
        E,
        F: Future<Output = Result<T, E>>,
    >(
        &self,
        key: impl Serialize,
        options: impl Into<ComputeOptions>,
        compute: impl FnOnce() -> F,
    ) -> Result<T, E> {
        run_async(
            self.request(key, options.into(), Mode::Offloaded),
            Kit::ok_only().with_serde(),
            compute,
        )
        .await
    }

    /// With `None` the fault has been reported, and the closure is to run uncached.
    fn request(
        &self,
        key: impl Serialize,
        options: ComputeOptions,
        caller: Mode,
    ) -> Option<Request> {
        let key = self
            .key(Side::Get, key)
            .map_err(|error| self.handle(Side::Get, error))
            .ok()?;
        let rules = self.rules();
        let query = Query::with_options(&rules, options.get)
            .map_err(|error| self.report(Side::Get, Some(&key), error))
            .ok()?;
        let chosen = options
            .set
            .0
            .checked()
            .map_err(|error| self.report(Side::Set, Some(&key), error))
            .ok()?;
        let terms = Terms {
            lifetime: Lifetime::new(&chosen),
            ..Terms::new(&Options::default())
        };
        Some(Request {
            cache: Cow::Owned(self.clone()),
            rules: Cow::Owned(rules),
            key,
            query,
            terms,
            mode: self.mode_for(caller),
        })
    }
}

fn run<Out, Kept>(
    request: Option<Request>,
    kit: Kit<Out, Kept, Kept>,
    compute: impl FnOnce() -> Out,
) -> Out {
    match request.map(|request| kit.find_now(request)) {
        Some(Ok(kept)) => (kit.restore)(kept),
        Some(Err(mut attempt)) => kit.compute(&mut attempt, compute),
        None => compute(),
    }
}

async fn run_async<Out, Kept, F: Future<Output = Out>>(
    request: Option<Request>,
    kit: Kit<Out, Kept, Kept>,
    compute: impl FnOnce() -> F,
) -> Out {
    match request {
        Some(request) => kit.find_or_compute_async(Arc::new(request), compute).await,
        None => compute().await,
    }
}
