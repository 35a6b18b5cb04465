//! What the functions that `controls` adds do.

use std::sync::Arc;

use serde::Serialize;

use super::attempt::Attempt;
use super::output::{Describe, ValuePlace};
use super::request::Request;
use super::{CachedFn, Call, Computation, isolation, namespaces, tracking};
use crate::base::{Mode, Result, block_on};
use crate::cache::{Cache, Removed, Side, Verdict};
use crate::entry::Record;
use crate::inputs::{Inputs, Tag, TagId, frames, ticks};
use crate::key::{self, Key};
use crate::options::Options;

/// Defines the blocking and the async form of a control from its one body.
macro_rules! both_forms {
    ($name:ident, $name_async:ident <$($param:ident),*> ($receiver:ty $(, $argument:ident: $type:ty)*) -> $output:ty = $body:ident) => {
        pub fn $name<$($param: Describe),*>(self: $receiver $(, $argument: $type)*) -> $output {
            block_on(self.$body(Mode::Inline $(, $argument)*))
        }

        pub async fn $name_async<$($param: Describe),*>(self: $receiver $(, $argument: $type)*) -> $output {
            self.$body(Mode::Offloaded $(, $argument)*).await
        }
    };
}

/// A function's `tags` for one call, for a value that is stored without running its body.
pub struct Tags(Vec<Result<Tag>>);

#[allow(missing_docs)]
impl Tags {
    pub const NONE: Self = Self(Vec::new());

    pub fn tag(mut self, tag: impl Serialize) -> Self {
        self.0.push(Tag::new(&tag));
        self
    }

    pub fn secret_tag(mut self, tag: impl Serialize) -> Self {
        self.0.push(Tag::new(&tag).map(Tag::without_name));
        self
    }
}

#[allow(missing_docs)]
impl Call {
    both_forms!(invalidate, invalidate_async<D>(&mut Self, describe: D) -> Result<()> = invalidate_in);
    both_forms!(peek, peek_async<D>(&mut Self, describe: D) -> Option<D::Out> = peek_in);
    both_forms!(prime, prime_async<D>(&mut Self, describe: D, value: D::Out, tags: Tags) -> Result<()> = prime_in);

    pub fn refresh<D: Describe>(&mut self, describe: D, body: impl FnOnce() -> D::Out) -> D::Out {
        let Some(request) = block_on(self.ask(Mode::Inline, describe)) else {
            return body();
        };
        let (cache, key) = (request.cache.clone(), request.key.clone());
        let out = Computation::of(block_on(request.force())).compute(describe, body);
        block_on(outdate_callers_or_report(&cache, &key, Mode::Inline));
        out
    }

    pub async fn refresh_async<D: Describe, F: Future<Output = D::Out>>(
        &mut self,
        describe: D,
        body: impl FnOnce() -> F,
    ) -> D::Out {
        let Some(request) = self.ask(Mode::Offloaded, describe).await else {
            return body().await;
        };
        let (cache, key) = (request.cache.clone(), request.key.clone());
        let computing = Computation::of(request.force().await).run_async(describe, body);
        // An error is not held across an await, as it need not be `Send`. It replaces nothing.
        let kept = match describe.split(computing.await) {
            Ok(kept) => kept,
            Err(out) => return out,
        };
        outdate_callers_or_report(&cache, &key, Mode::Offloaded).await;
        (describe.output().restore)(kept)
    }

    pub fn cache(&mut self, describe: impl Describe) -> Cache {
        let function = self.instance.function(&ValuePlace::empty(describe));
        function.cache.keep_history();
        function.cache.clone()
    }

    async fn invalidate_in(&mut self, caller: Mode, describe: impl Describe) -> Result<()> {
        let request = self.request(caller, describe).await?;
        let callers = tracking::callers_of(&request.key);
        note_removal(&request.key.to_bytes());
        let removed = request.invalidate(callers).await;
        removed.and(tracking::outdate(callers, caller).await)
    }

    async fn peek_in<D: Describe>(&mut self, caller: Mode, describe: D) -> Option<D::Out> {
        let request = Arc::new(self.ask(caller, describe).await?);
        let (record, mut place) = (request.peek().await, ValuePlace::empty(describe));
        let read = |it: Option<_>| it.map_or(Ok(false), |it| request.read(it, true, &mut place));
        let is_read = record
            .and_then(read)
            .map_err(|it| request.report(Side::Get, it));
        is_read.ok()?.then(|| place.into_out())
    }

    async fn prime_in<D: Describe>(
        &mut self,
        caller: Mode,
        describe: D,
        value: D::Out,
        tags: Tags,
    ) -> Result<()> {
        let request = self.request(caller, describe).await?;
        let kept = describe.split(value).ok();
        // Without a list of calls, a caller that tracks would compute the value again.
        let prepared = Inputs::given(&tags.0, tracking::is_in_use())
            .and_then(|inputs| request.record(&ValuePlace { describe, kept }, inputs, 0));
        let (start, callers) = (frames::start(), tracking::callers_of(&request.key));
        let is_too_old = |start| {
            let removals = [request.key.to_bytes(), self.instance.site.path().into()];
            removals
                .iter()
                .any(|it| TagId::of_removal(it).is_invalidated_since(start))
        };
        if start.is_some_and(is_too_old) {
            return Ok(());
        }
        let mut stored = request.prime(prepared).await;
        if start.is_some_and(is_too_old) {
            stored = stored.and(request.invalidate(callers).await);
        }
        stored.and(tracking::outdate(callers, caller).await)
    }

    async fn request(&mut self, caller: Mode, describe: impl Describe) -> Result<Arc<Request>> {
        let request = self.take_request(&ValuePlace::empty(describe), caller);
        let mut request = request.map_err(|(cache, error)| cache.fault(Side::Set, None, error))?;
        request.read_watches().await;
        Ok(Arc::new(request))
    }

    /// The same for a read. With `None` the fault has been reported.
    async fn ask(&mut self, caller: Mode, describe: impl Describe) -> Option<Request> {
        let mut request = self.take_request_or_report(&ValuePlace::empty(describe), caller)?;
        request.read_watches().await;
        Some(request)
    }
}

/// Keeps the computations under way from priming what is being removed: a key, or a function's entries.
/// They may have read their values before this.
fn note_removal(what: &[u8]) {
    if frames::is_any_running() {
        ticks::invalidate(&[TagId::of_removal(what)]);
    }
}

async fn outdate_callers_or_report(cache: &Cache, key: &Key, caller: Mode) {
    if let Err(error) = tracking::outdate(tracking::callers_of(key), caller).await {
        cache.handle(Side::Set, error);
    }
}

impl Request {
    /// Clears the caller to compute. An entry that lists its calls is replaced by one that does, or
    /// its tracking callers would compute it again.
    async fn force(mut self) -> Box<Attempt> {
        if !self.query.needs_calls && tracking::is_in_use() {
            let (cache, key) = (Cache::clone(&self.cache), self.key.clone());
            let has_calls = |it: Record| it.payload.inputs().is_some_and(|it| it.has_calls);
            let peek = move || cache.peek(&key).ok().flatten().is_some_and(has_calls);
            self.query.needs_calls = self.cache.run_blocking(self.mode, peek).await;
        }
        Attempt::forced(self).await
    }

    async fn invalidate(self: &Arc<Self>, callers: Option<TagId>) -> Result<()> {
        let remove = move |Self { cache, key, .. }: &Self| {
            cache.set_result(key, cache.remove_surely(Removed::Key(key.clone()), callers))
        };
        self.run(remove).await
    }

    /// The entry, if a call would hit it.
    async fn peek(self: &Arc<Self>) -> Result<Option<Record>> {
        Attempt::new(Arc::clone(self)).await_release().await;
        let may_prime = frames::is_computing();
        let peek = move |it: &Self| {
            // The ledger can date a value that is primed next only if it has been read before.
            if may_prime && it.cache.last_reading().is_none() && it.cache.wants_reading(&it.query) {
                it.cache.read_counter(&it.query);
            }
            let Some(record) = it.cache.peek(&it.key)? else {
                return Ok(None);
            };
            let verdict = it.cache.judge(&it.key, &record, &it.query, &it.rules)?;
            Ok(matches!(verdict, Verdict::Good).then_some(record))
        };
        self.run(peek).await
    }

    async fn prime(self: &Arc<Self>, prepared: Result<Option<Record>>) -> Result<()> {
        let Some(record) = self.cache.set_result(&self.key, prepared)? else {
            return Ok(());
        };
        let rules = Arc::clone(&self.rules);
        let store =
            move |it: &Cache, key: &Key| it.set_result(key, it.overwrite(key, &record, &rules));
        let Self { cache, key, .. } = &**self;
        (cache.offload_write(key, self.caller, store, Cache::drop_replaced)).await
    }
}

#[allow(missing_docs)]
impl CachedFn {
    both_forms!(clear, clear_async<>(&'static Self) -> Result<()> = clear_in);

    /// The namespace's cache: a generic function has no one view of it.
    pub fn cache(&'static self) -> Cache {
        self.shared_cache()
            .inspect(Cache::keep_history)
            .unwrap_or_else(|_| Cache::bare("null", self.site.path(), Options::default()))
    }

    /// Removes the entries of every instantiation, and no other function's.
    async fn clear_in(&'static self, caller: Mode) -> Result<()> {
        let (shared, callers) = (self.shared_cache()?, tracking::all_callers_of(&self.site)?);
        note_removal(self.site.path().as_bytes());
        // The function's entries may be in a memory cache that stands in for its namespace.
        if !shared.is_local() && !isolation::is_isolated() {
            let caches = self
                .instances()
                .filter_map(|it| Some(&it.function.get()?.cache));
            caches
                .filter(|it| it.is_local())
                .try_for_each(Cache::clear)?;
        }
        let prefixes = match self.site.declaration.namespace {
            Some(_) => key::function_prefixes(&self.site.identity()),
            None => vec![Vec::new()],
        };
        let cache = shared.clone();
        let clear = move || {
            let cleared = prefixes
                .into_iter()
                .map(|it| shared.remove_surely(Removed::Prefix(it), callers));
            (cleared.fold(Ok(()), Result::and))
                .map_err(|error| shared.fault(Side::Set, None, error))
        };
        let cleared = cache.run_long(caller, clear).await;
        cleared.and(tracking::outdate(callers, caller).await)
    }

    fn shared_cache(&self) -> Result<Cache> {
        if super::function::is_disabled() {
            return Ok(Cache::bare("null", self.site.path(), Options::default()));
        }
        namespaces::with_current(|namespaces| namespaces.open_for(&self.site))
    }
}
