//! One call of a cached function, as the expansion makes it.
//!
//! Nothing is inlined in a debug build, where it would only swell each frame of a recursion.

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::function::FunctionOptions;
use super::keyed::Keyed;
use super::site::{Instance, Site};
use super::{Kit, isolation, refresh};
use crate::base::Error;
use crate::key::KeyBuf;
use crate::options::Evaluate;

/// What a function's arguments must be.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a cache key",
    label = "does not implement `serde::Serialize`",
    note = "derive `Serialize` for it, leave it out with `skip(name)`, or give the whole key with `key = ..`"
)]
pub trait Argument {
    #[doc(hidden)]
    fn add_to(&self, call: &mut Call);
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + ?Sized> Argument for T {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn add_to(&self, call: &mut Call) {
        if let Err(error) = call.key.push(self) {
            call.extras().key_error = Some(error);
        }
    }
}

/// A call whose key is being put together on the stack.
pub struct Call {
    instance: &'static Instance,
    key: KeyBuf,
    extras: Option<Box<Extras>>,
}

/// What rules out a hit at a glance. It is boxed, so that other calls set and test one word.
#[derive(Default)]
struct Extras {
    key_error: Option<Error>,
    watched: Option<PathBuf>,
}

/// Each method that runs a body takes its kit from a closure, so that a hit builds none.
#[allow(missing_docs)]
impl Call {
    /// `marker` is any closure written in the function. Its type tells the instantiations apart.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn new<Marker>(
        site: &'static Site,
        _marker: Marker,
        options: Evaluate<FunctionOptions>,
        has_serde: bool,
    ) -> Self {
        Self {
            instance: site.instance::<Marker>(options, has_serde),
            key: KeyBuf::new(),
            extras: None,
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn argument<T: Argument + ?Sized>(&mut self, argument: &T) {
        argument.add_to(self);
    }

    pub fn watch<P: AsRef<Path> + ?Sized>(&mut self, path: &P) {
        self.extras().watched = Some(path.as_ref().to_owned());
    }

    fn extras(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn run<Out, Good, Kept>(
        &mut self,
        kit: impl Fn() -> Kit<Out, Good, Kept>,
        body: impl FnOnce() -> Out,
    ) -> Out {
        match self.hit(&kit()) {
            Some(out) => out,
            None => self.keyed().run(kit, body),
        }
    }

    pub async fn run_async<Out, Good, Kept, F: Future<Output = Out>>(
        &mut self,
        kit: impl Fn() -> Kit<Out, Good, Kept>,
        body: impl FnOnce() -> F,
    ) -> Out {
        if let Some(out) = self.hit(&kit()) {
            return out;
        }
        // Boxed, so that the future of a hit stays small.
        Box::pin(self.keyed().run_async(kit(), body)).await
    }

    /// Like [`run`](Self::run), for `refresh_ahead`. `own` copies the borrowed arguments into a
    /// body that can outlive the call, and is called only if that body is going to run.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn run_refreshing<Out: 'static, Good: 'static, Kept: 'static, Body>(
        &mut self,
        kit: impl Fn() -> Kit<Out, Good, Kept>,
        own: impl FnOnce() -> Body,
    ) -> Out
    where
        Body: FnOnce() -> Out + Send + 'static,
    {
        match self.hit(&kit()) {
            Some(out) => out,
            None => refresh::run(self.keyed(), kit(), own),
        }
    }

    pub async fn run_refreshing_async<Out: 'static, Good: 'static, Kept: Send + 'static, Body, F>(
        &mut self,
        kit: impl Fn() -> Kit<Out, Good, Kept>,
        own: impl FnOnce() -> Body,
    ) -> Out
    where
        Body: FnOnce() -> F + Send + 'static,
        F: Future<Output = Out> + Send + 'static,
    {
        if let Some(out) = self.hit(&kit()) {
            return out;
        }
        Box::pin(refresh::run_async(self.keyed(), kit(), own)).await
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn hit<Out, Good, Kept>(&mut self, kit: &Kit<Out, Good, Kept>) -> Option<Out> {
        let take = kit.cloner.as_ref()?.take;
        if self.extras.is_some() {
            return None;
        }
        // Before any atomic load, after which the compiler would forget how long the key is.
        let key = self.key.finish(self.instance.scope);
        let function = self.instance.function.get()?;
        if isolation::is_isolated() {
            return None;
        }
        let front = function.front.as_ref()?;
        front.hit(key, function.fingerprint, take).map(kit.restore)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn keyed(&mut self) -> Keyed {
        let Extras { key_error, watched } =
            self.extras.take().map(|boxed| *boxed).unwrap_or_default();
        let key = key_error.map_or_else(|| Ok(self.key.finish(self.instance.scope).into()), Err);
        Keyed {
            instance: self.instance,
            key,
            watched,
        }
    }
}
