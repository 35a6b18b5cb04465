//! What the functions that `controls` adds do.

use std::sync::Arc;

use serde::Serialize;

use super::attempt::Attempt;
use super::output::{Describe, ValuePlace};
use super::request::Request;
use super::{CachedFn, Call, Computation, isolation, namespaces, tracking};
use crate::base::{Mode, Result, block_on};
use crate::cache::{Cache, Priming, Removed, Side, Verdict};
use crate::entry::Record;
use crate::inputs::{Inputs, Tag, TagId, frames};
use crate::key::{self, Key};
use crate::options::Options;
use crate::program::Site;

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
        let priming = frames::start().map(|since| {
            let mut removals = entries_of(self.instance.site);
            // A backlog that has grown coarse clears the whole namespace.
            removals.extend([
                Removed::Key(request.key.clone()),
                Removed::Prefix(Vec::new()),
            ]);
            Priming { since, removals }
        });
        let stored = request.prime(prepared, priming).await;
        stored.and(tracking::outdate(tracking::callers_of(&request.key), caller).await)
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

/// What `f_clear` removes.
fn entries_of(site: &Site) -> Vec<Removed> {
    let prefixes = match site.declaration.namespace {
        Some(_) => key::function_prefixes(&site.identity()),
        None => vec![Vec::new()],
    };
    prefixes.into_iter().map(Removed::Prefix).collect()
}

fn remove_all(cache: &Cache, entries: &[Removed], callers: Option<TagId>) -> Result<()> {
    let removed = (entries.iter()).map(|it| cache.remove_surely(it.clone(), callers));
    (removed.fold(Ok(()), Result::and)).map_err(|error| cache.fault(Side::Set, None, error))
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
        let peek = move |it: &Self| {
            let Some(record) = it.cache.peek(&it.key)? else {
                return Ok(None);
            };
            let verdict = it.cache.judge(&it.key, &record, &it.query, &it.rules)?;
            Ok(matches!(verdict, Verdict::Good).then_some(record))
        };
        self.run(peek).await
    }

    async fn prime(
        self: &Arc<Self>,
        prepared: Result<Option<Record>>,
        priming: Option<Priming>,
    ) -> Result<()> {
        let Some(record) = self.cache.set_result(&self.key, prepared)? else {
            return Ok(());
        };
        let (Self { cache, key, .. }, rules) = (&**self, Arc::clone(&self.rules));
        let is_guarded = priming.is_some();
        let store = move |it: &Cache, key: &Key| {
            it.set_result(
                key,
                match &priming {
                    Some(priming) => it.overwrite_unless_removed((key, &record), priming, &rules),
                    None => it.overwrite(key, &record, &rules),
                },
            )
        };
        match is_guarded {
            true => (cache.write_in_run(key, self.caller, store, Cache::drop_replaced)).await,
            false => (cache.offload_write(key, self.caller, store, Cache::drop_replaced)).await,
        }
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
        let entries = entries_of(&self.site);
        // The function's entries may be in a memory cache that stands in for its namespace.
        if !shared.is_local() && !isolation::is_isolated() {
            let caches = self
                .instances()
                .filter_map(|it| Some(&it.function.get()?.cache));
            caches
                .filter(|it| it.is_local())
                .try_for_each(|it| remove_all(it, &entries, None))?;
        }
        let (cache, clear) = (shared.clone(), move || {
            remove_all(&shared, &entries, callers)
        });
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
