//! One call of a cached function, from its arguments to a value or the right to compute one.
//!
//! Nothing is inlined in a debug build, where it would only swell each frame of a recursion.

use std::any::Any;
use std::borrow::Cow;
use std::path::Path;

use serde::Serialize;

use super::attempt::Attempt;
use super::function::{Function, FunctionOptions, Opened};
use super::output::{Describe, Typed, ValuePlace};
use super::request::Request;
use super::site::{Instance, Site};
use super::watch::{self, Watch};
use super::{Running, isolation};
use crate::base::packed::PackedRef;
use crate::base::watch::require_files;
use crate::base::{Error, Mode, Result, Timestamp, block_on};
use crate::cache::{Cache, Direct, Side, TableAnswer};
use crate::driver::memory::Mark;
use crate::flight::{self, Owner};
use crate::inputs::frames;
use crate::key::{Key, KeyBuf};
use crate::options::Evaluate;

/// What a function's arguments must be.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a cache key",
    label = "does not implement `serde::Serialize`",
    note = "derive `Serialize` for it, leave it out with `skip(name)`, or give the whole key with `key = ..`",
    note = "serde stops at arrays of 32: put a longer one in `key` as a slice, as in `key = array.as_slice()`"
)]
pub trait Argument {
    #[doc(hidden)]
    fn add_to(&self, call: &mut Call);
    #[doc(hidden)]
    fn add_digest_to(&self, call: &mut Call);
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + ?Sized> Argument for T {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn add_to(&self, call: &mut Call) {
        if let Err(error) = call.key.push(self) {
            call.extras().key_error = Some(error);
        }
    }

    fn add_digest_to(&self, call: &mut Call) {
        if let Err(error) = call.key.push_secret(self) {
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

/// What rules out the direct way. It is boxed, so that other calls set and test one word.
#[derive(Default)]
struct Extras {
    key_error: Option<Error>,
    watches: Vec<Watch>,
}

/// Keeps the key's buffer out of the frame that stays on the stack while the body runs.
#[inline(never)]
pub fn out_of_line<R>(begin: impl FnOnce() -> R) -> R {
    begin()
}

/// What a blocking call has before its body.
#[allow(missing_docs)]
pub enum Begun<Out> {
    Found(Out),
    Compute(Running),
}

#[allow(missing_docs)]
impl<Out> Begun<Out> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn or_compute<D: Describe<Out = Out>>(
        self,
        describe: D,
        body: impl FnOnce() -> Out,
    ) -> Out {
        match self {
            Self::Found(out) => out,
            Self::Compute(mut running) => {
                let out = body();
                running.finish(describe, out)
            }
        }
    }
}

#[allow(missing_docs)]
impl Call {
    /// `marker` is any closure written in the function. Its type tells the instantiations apart.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn new<Marker>(
        site: &'static Site,
        _marker: Marker,
        options: Option<Evaluate<FunctionOptions>>,
    ) -> Self {
        Self::of(site.instance::<Marker>(options))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn of(instance: &'static Instance) -> Self {
        Self {
            instance,
            key: KeyBuf::new(),
            extras: None,
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn argument<T: Argument + ?Sized>(&mut self, argument: &T) {
        argument.add_to(self);
    }

    pub fn secret<T: Argument + ?Sized>(&mut self, argument: &T) {
        argument.add_digest_to(self);
    }

    pub fn watch<P: AsRef<Path> + ?Sized>(&mut self, path: &P) {
        self.extras().watches.push(Watch::by_state(path.as_ref()));
    }

    pub fn watch_content<P: AsRef<Path> + ?Sized>(&mut self, path: &P) {
        self.extras().watches.push(Watch::by_content(path.as_ref()));
    }

    fn extras(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn begin<D: Describe>(&mut self, describe: D) -> Begun<D::Out> {
        let call = self.encoded();
        let function = match describe.output().inliner {
            Some(_) => call.direct_function(),
            None => None,
        };
        if let Some(out) = glance(function, call.key, describe) {
            return Begun::Found(out);
        }
        let mut place = ValuePlace::empty(describe);
        let quick = match (function, call.key.short_words()) {
            (Some(function), Some([first, second])) => {
                find_quickly(function, first, second, call.key.body_len(), &mut place)
            }
            _ => Quick::Undecided,
        };
        let running = match (quick, function) {
            (Quick::Found, _) => None,
            (Quick::Marked(mark), Some(function)) => Some(Running::entered(function, mark)),
            _ => call.find_now(&mut place),
        };
        match running {
            None => Begun::Found(place.into_out()),
            Some(running) => Begun::Compute(running),
        }
    }

    pub async fn run_async<D: Describe, F: Future<Output = D::Out>>(
        &mut self,
        describe: D,
        body: impl FnOnce() -> F,
    ) -> D::Out {
        let way = match self.find_directly(describe, Owner::task) {
            Ok(out) => return out,
            Err(way) => way,
        };
        // Boxed, so that the future of a hit stays small.
        Box::pin(way.answer_async(describe, body)).await
    }

    /// The value in the function's table, or else the way on.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn find_directly<D: Describe>(
        &mut self,
        describe: D,
        marker: fn() -> Owner,
    ) -> Result<D::Out, Way> {
        let call = self.encoded();
        if describe.output().inliner.is_some() {
            if let Some(out) = glance(call.direct_function(), call.key, describe) {
                return Ok(out);
            }
        }
        let mut place = ValuePlace::empty(describe);
        match call.find_later(&mut place, marker) {
            None => Ok(place.into_out()),
            Some(way) => Err(way),
        }
    }

    pub(super) fn stored(&mut self, describe: impl Describe) -> StoredCall {
        self.encoded().stored(&ValuePlace::empty(describe))
    }

    /// The key so far, unless it could not be encoded.
    pub(super) fn key(&mut self) -> Option<Key> {
        let EncodedCall { key, extras, .. } = self.encoded();
        extras
            .as_ref()
            .is_none_or(|extras| extras.key_error.is_none())
            .then(|| key.into())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn encoded(&mut self) -> EncodedCall<'_> {
        EncodedCall {
            instance: self.instance,
            extras: &mut self.extras,
            key: self.key.finish(self.instance.scope),
        }
    }
}

/// The commonest hit. It is the only part of a call that is compiled for each function.
#[cfg_attr(not(debug_assertions), inline(always))]
fn glance<D: Describe>(
    function: Option<&Function>,
    key: PackedRef<'_>,
    describe: D,
) -> Option<D::Out> {
    let output = describe.output();
    let (from_cell, direct) = (output.inliner?.from_cell, function?.direct.as_ref()?);
    Some((output.restore)(direct.glance(key, from_cell)?))
}

enum Quick {
    Found,
    Marked(Mark),
    Undecided,
}

/// The commonest miss, of a short key. All that goes in and out fits in registers.
#[inline(never)]
fn find_quickly(
    function: &Function,
    first: u64,
    second: u64,
    len: usize,
    place: &mut dyn Typed,
) -> Quick {
    let (Some(direct), true) = (&function.direct, function.may_mark()) else {
        return Quick::Undecided;
    };
    let key = PackedRef::short(function.scope, [first, second], len);
    if direct.has_tags() && glance_tagged(direct, key, place) {
        return Quick::Found;
    }
    match direct.find_quickly(key, |cell| place.read_cell(cell)) {
        Some(Some(mark)) => {
            flight::enter_body();
            Quick::Marked(mark)
        }
        Some(None) => Quick::Found,
        None => Quick::Undecided,
    }
}

/// A hit on a tagged value, where there is no caller to pass its tags to.
#[inline(never)]
fn glance_tagged(direct: &Direct, key: PackedRef<'_>, place: &mut dyn Typed) -> bool {
    let read = |value: &dyn Any| matches!(place.read_native(value, true), Some(Ok(true)));
    !frames::is_computing() && direct.glance_tagged(key, read)
}

/// A call whose key is complete.
struct EncodedCall<'a> {
    instance: &'static Instance,
    key: PackedRef<'a>,
    extras: &'a mut Option<Box<Extras>>,
}

/// How a call goes on from its table.
pub(super) enum Way {
    Marked(Running, Owner),
    Stored(StoredCall),
}

impl Way {
    pub(super) async fn answer_async<D: Describe, F: Future<Output = D::Out>>(
        self,
        describe: D,
        body: impl FnOnce() -> F,
    ) -> D::Out {
        match self {
            Self::Marked(running, owner) => running.run_async(owner, describe, body).await,
            Self::Stored(call) => match call.request_or_report(Mode::Offloaded).await {
                Some(request) => Attempt::new(request).answer_async(describe, body).await,
                None => body().await,
            },
        }
    }
}

impl EncodedCall<'_> {
    /// The function, if this call may take the direct way.
    #[inline(always)]
    fn direct_function(&self) -> Option<&'static Function> {
        if self.extras.is_some() || isolation::is_detoured() || Cache::is_logging() {
            return None;
        }
        Some(self.instance.function.get()?)
    }

    /// Fills `place`, or else starts the computation.
    #[inline(never)]
    fn find_now(self, place: &mut dyn Typed) -> Option<Running> {
        let mapped = self.direct_function().filter(|function| function.is_mapped);
        if mapped.is_some_and(|function| self.find_mapped(function, place)) {
            return None;
        }
        let mut running = match self.find_directly(place, Owner::thread)? {
            Way::Marked(running, _) => running,
            Way::Stored(call) if call.function.detaches => Running::detachable(call),
            Way::Stored(call) => call.find_now(place)?,
        };
        running.enter();
        Some(running)
    }

    #[inline(never)]
    fn find_later(self, place: &mut dyn Typed, marker: fn() -> Owner) -> Option<Way> {
        self.find_directly(place, marker)
    }

    /// Fills `place` from the function's table, or else says how to go on.
    #[inline(always)]
    fn find_directly(self, place: &mut dyn Typed, marker: fn() -> Owner) -> Option<Way> {
        if let Some(
            function @ Function {
                direct: Some(direct),
                ..
            },
        ) = self.direct_function()
        {
            let marker = function.may_mark().then_some(marker);
            match direct.find(self.key, |cell| place.read_cell(cell), marker) {
                TableAnswer::Inline => return None,
                TableAnswer::Boxed(payload)
                    if payload.inputs().is_some_and(|it| !direct.is_current(it)) => {}
                TableAnswer::Boxed(payload) => {
                    frames::inherit(payload.inputs(), Timestamp::NEVER);
                    let encoding = &function.cache.lend_rules().encoding;
                    // The stored way reports a value that cannot be read.
                    if place.read(payload, encoding, true).is_ok() {
                        direct.count_hit();
                        return None;
                    }
                }
                TableAnswer::Marked(mark, owner) => {
                    return Some(Way::Marked(Running::marked(function, mark), owner));
                }
                TableAnswer::Undecided => {}
            }
        }
        Some(Way::Stored(self.stored(place)))
    }

    /// Fills `place` from a mapped file, if that is the function's store and has a plain hit.
    #[inline(never)]
    fn find_mapped(&self, function: &Function, place: &mut dyn Typed) -> bool {
        function
            .cache
            .glance_mapped(self.key, |meta, encoded, rules| {
                meta.fingerprint == function.fingerprint
                    && meta.expires_at <= function.call_rules.latest_expiry(meta, rules)
                    && (place.read_encoded(Cow::Owned(encoded), &rules.encoding, true)).is_ok()
            })
    }

    #[inline(never)]
    fn stored(self, place: &dyn Typed) -> StoredCall {
        let Extras { key_error, watches } =
            self.extras.take().map(|boxed| *boxed).unwrap_or_default();
        if frames::is_tracking() {
            self.instance.follow();
        }
        StoredCall {
            instance: self.instance,
            function: self.instance.function(place),
            key: key_error.map_or_else(|| Ok(self.key.into()), Err),
            watches,
        }
    }
}

/// A call on the stored way. It borrows nothing.
pub(super) struct StoredCall {
    pub(super) instance: &'static Instance,
    pub(super) function: Opened,
    pub(super) key: Result<Key>,
    watches: Vec<Watch>,
}

impl StoredCall {
    #[inline(never)]
    fn find_now(self, place: &mut dyn Typed) -> Option<Running> {
        let request = if self.watches.is_empty() {
            let fingerprint = self.function.fingerprint;
            self.with_fingerprint(fingerprint, Mode::Inline)
                .map_err(|(function, error)| function.cache.report(Side::Get, None, error))
                .ok()
        } else {
            block_on(self.request_or_report(Mode::Inline))
        };
        match request {
            Some(request) => Attempt::find_now(request, place).map(Running::stored),
            None => Some(Running::uncached()),
        }
    }

    /// The request, or why there can be none.
    pub(super) async fn request(mut self, caller: Mode) -> Result<Request, (Opened, Error)> {
        let own = self.function.fingerprint;
        if self.watches.is_empty() {
            return self.with_fingerprint(own, caller);
        }
        if let Err(refusal) = require_files("`watch` or `watch_content`") {
            return Err((self.function, refusal));
        }
        let mut watches = std::mem::take(&mut self.watches);
        let look = move || {
            let fingerprint =
                (watches.iter_mut()).fold(own, |so_far, watch| watch.fold_into(so_far));
            (fingerprint, watches)
        };
        let (fingerprint, watches) = match caller {
            Mode::Inline => look(),
            Mode::Offloaded => watch::READERS.run(look).await,
        };
        let request = Request {
            watches,
            ..self.with_fingerprint(fingerprint, caller)?
        };
        request.follow();
        Ok(request)
    }

    /// The request. With `None` the fault has been reported, and the body is to run uncached.
    pub(super) async fn request_or_report(self, caller: Mode) -> Option<Request> {
        let report = |(function, error): (Opened, _)| function.cache.report(Side::Get, None, error);
        self.request(caller).await.map_err(report).ok()
    }

    /// `fingerprint` is the function's, folded with what is at the watched paths.
    #[inline]
    fn with_fingerprint(self, fingerprint: u64, caller: Mode) -> Result<Request, (Opened, Error)> {
        Request::of(&self.function, self.key, fingerprint, caller)
            .inspect(Request::follow)
            .map_err(|error| (self.function, error))
    }
}
