//! The long way of a call, from its finished key to its result.

use std::path::PathBuf;
use std::sync::Arc;

use super::attempt::Attempt;
use super::function::Opened;
use super::request::Request;
use super::site::Instance;
use super::{Kit, watch};
use crate::base::{Mode, Result};
use crate::cache::Side;
use crate::key::Key;

/// A call that was no hit at a glance. It is small, and borrows nothing.
pub(super) struct Keyed {
    pub(super) instance: &'static Instance,
    pub(super) key: Result<Key>,
    pub(super) watched: Option<PathBuf>,
}

impl Keyed {
    pub(super) fn function(&self) -> Opened {
        self.instance.function()
    }

    /// The request, or why there can be none.
    pub(super) async fn request(self, function: &Opened, caller: Mode) -> Result<Arc<Request>> {
        let mut fingerprint = function.fingerprint;
        if let Some(path) = self.watched {
            fingerprint = caller
                .run(move || watch::fingerprint_with(&path, fingerprint))
                .await;
        }
        Request::of(function, self.key, fingerprint, caller).map(Arc::new)
    }

    /// The request. With `None` the fault has been reported, and the body is to run uncached.
    pub(super) async fn request_or_report(
        self,
        function: &Opened,
        caller: Mode,
    ) -> Option<Arc<Request>> {
        self.request(function, caller)
            .await
            .map_err(|error| function.cache.report(Side::Get, None, error))
            .ok()
    }

    #[inline(never)]
    pub(super) fn run<Out, Good, Kept>(
        self,
        kit: impl Fn() -> Kit<Out, Good, Kept>,
        body: impl FnOnce() -> Out,
    ) -> Out {
        let kit = kit();
        match self.begin(&kit) {
            Ok(kept) => (kit.restore)(kept),
            Err(Some(mut attempt)) => kit.compute(&mut attempt, body),
            Err(None) => body(),
        }
    }

    /// Apart from [`run`](Self::run), whose frame a recursive function has at each level.
    #[inline(never)]
    #[allow(
        clippy::result_large_err,
        reason = "a miss is no error, and is not to allocate"
    )]
    fn begin<Out, Good, Kept>(self, kit: &Kit<Out, Good, Kept>) -> Result<Kept, Option<Attempt>> {
        let function = self.function();
        let fingerprint = match &self.watched {
            Some(path) => watch::fingerprint_with(path, function.fingerprint),
            None => function.fingerprint,
        };
        match Request::of(&function, self.key, fingerprint, Mode::Inline) {
            Ok(request) => kit.find_now(request).map_err(Some),
            Err(error) => {
                function.cache.report(Side::Get, None, error);
                Err(None)
            }
        }
    }

    pub(super) async fn run_async<Out, Good, Kept, F: Future<Output = Out>>(
        self,
        kit: Kit<Out, Good, Kept>,
        body: impl FnOnce() -> F,
    ) -> Out {
        let function = self.function();
        match self.request_or_report(&function, Mode::Offloaded).await {
            Some(request) => kit.find_or_compute_async(request, body).await,
            None => body().await,
        }
    }
}
