//! What the functions that `controls` adds do.

use std::slice;
use std::sync::Arc;

use super::attempt::{Attempt, await_release};
use super::function::Function;
use super::request::Request;
use super::{Call, Kit, Site, isolation, namespaces};
use crate::base::{Mode, Result, block_on};
use crate::cache::{Cache, Side};
use crate::key;
use crate::options::Options;

/// Defines the blocking and the async form of a control from its one body.
macro_rules! both_forms {
    ($name:ident, $name_async:ident <$($param:ident),*> ($receiver:ty $(, $argument:ident: $type:ty)*) -> $output:ty = $body:ident) => {
        pub fn $name<$($param),*>(self: $receiver $(, $argument: $type)*) -> $output {
            block_on(self.$body(Mode::Inline $(, $argument)*))
        }

        pub async fn $name_async<$($param),*>(self: $receiver $(, $argument: $type)*) -> $output {
            self.$body(Mode::Offloaded $(, $argument)*).await
        }
    };
}

#[allow(missing_docs)]
impl Call {
    both_forms!(invalidate, invalidate_async<>(&mut Self) -> Result<()> = invalidate_in);
    both_forms!(peek, peek_async<Out, Good, Kept>(&mut Self, kit: Kit<Out, Good, Kept>) -> Option<Out> = peek_in);
    both_forms!(prime, prime_async<Out, Good, Kept>(&mut Self, kit: Kit<Out, Good, Kept>, value: Out) -> Result<()> = prime_in);

    pub fn refresh<Out, Good, Kept>(
        &mut self,
        kit: Kit<Out, Good, Kept>,
        body: impl FnOnce() -> Out,
    ) -> Out {
        match block_on(self.force(Mode::Inline)) {
            Some(mut attempt) => kit.compute(&mut attempt, body),
            None => body(),
        }
    }

    pub async fn refresh_async<Out, Good, Kept, F: Future<Output = Out>>(
        &mut self,
        kit: Kit<Out, Good, Kept>,
        body: impl FnOnce() -> F,
    ) -> Out {
        match self.force(Mode::Offloaded).await {
            Some(mut attempt) => kit.compute_async(&mut attempt, body).await,
            None => body().await,
        }
    }

    pub fn cache(&mut self) -> Cache {
        self.keyed().function().cache.clone()
    }

    async fn force(&mut self, caller: Mode) -> Option<Attempt> {
        Some(Attempt::forced(self.request_or_report(caller).await?).await)
    }

    async fn invalidate_in(&mut self, caller: Mode) -> Result<()> {
        let remove = |Request { cache, key, .. }: &Request| {
            cache.set_result(key, cache.remove_keys(slice::from_ref(key)))
        };
        self.request(caller).await?.run(remove).await
    }

    async fn peek_in<Out, Good, Kept>(
        &mut self,
        caller: Mode,
        kit: Kit<Out, Good, Kept>,
    ) -> Option<Out> {
        let request = self.request_or_report(caller).await?;
        await_release(&request).await;
        let found = request
            .run(|request| request.cache.peek(&request.key))
            .await;
        let fresh = found.map(|found| {
            found.filter(|record| {
                request
                    .query
                    .accepts(&request.key, record, &request.rules, request.now())
                    && request.shorten(&mut { record.meta }, kit.longest_life(&request))
            })
        });
        let kept = fresh
            .transpose()?
            .and_then(|record| kit.open(record.payload, &request));
        kept.map(kit.restore)
            .map_err(|error| request.report(Side::Get, error))
            .ok()
    }

    async fn prime_in<Out, Good, Kept>(
        &mut self,
        caller: Mode,
        kit: Kit<Out, Good, Kept>,
        value: Out,
    ) -> Result<()> {
        let request = self.request(caller).await?;
        let prepared = (kit.split)(value).map_or(Ok(None), |kept| kit.prepare(&request, &kept, 0));
        let store = |Request {
                         cache, key, rules, ..
                     }: &Request| {
            cache.set_result(
                key,
                prepared.and_then(|record| {
                    record.map_or(Ok(()), |record| cache.overwrite(key, &record, rules))
                }),
            )
        };
        request.run(store).await
    }

    async fn request(&mut self, caller: Mode) -> Result<Arc<Request>> {
        let call = self.keyed();
        let function = call.function();
        call.request(&function, caller)
            .await
            .map_err(|error| function.cache.fault(Side::Set, None, error))
    }

    async fn request_or_report(&mut self, caller: Mode) -> Option<Arc<Request>> {
        let call = self.keyed();
        let function = call.function();
        call.request_or_report(&function, caller).await
    }
}

#[allow(missing_docs)]
impl Site {
    both_forms!(clear, clear_async<>(&'static Self) -> Result<()> = clear_in);

    /// The namespace's cache: a generic function has no one view of it.
    pub fn cache(&'static self) -> Cache {
        self.shared_cache()
            .unwrap_or_else(|_| Cache::bare("null", &self.path(), Options::default()))
    }

    /// Removes the entries of every instantiation, and no other function's.
    async fn clear_in(&'static self, caller: Mode) -> Result<()> {
        let shared = self.shared_cache()?;
        // The function's entries may be in a memory cache that stands in for its namespace.
        for function in self
            .opened_functions()
            .filter(|function| function.cache.is_local() && !shared.is_local())
        {
            function.cache.clear()?;
        }
        let prefixes = match self.declaration.namespace {
            Some(_) => key::function_prefixes(&self.identity()),
            None => vec![Vec::new()],
        };
        let mode = shared.mode_for(caller);
        let clear = move || {
            let cleared = prefixes
                .iter()
                .map(|prefix| shared.clear_prefix(prefix))
                .fold(Ok(()), Result::and);
            cleared.map_err(|error| shared.fault(Side::Set, None, error))
        };
        mode.run(clear).await
    }

    fn shared_cache(&self) -> Result<Cache> {
        if super::function::is_disabled() {
            return Ok(Cache::bare("null", &self.path(), Options::default()));
        }
        namespaces::open(self.namespace()?)
    }

    fn opened_functions(&self) -> impl Iterator<Item = &Arc<Function>> {
        self.instances()
            .filter(|_| !isolation::is_isolated())
            .filter_map(|instance| instance.function.get())
    }
}
