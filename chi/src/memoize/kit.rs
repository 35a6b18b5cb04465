//! The part of memoizing that depends on the type of the result.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::attempt::Attempt;
use super::request::Request;
use crate::base::{Error, Meta, Result, block_on};
use crate::cache::{Cache, Lifetime, Lookup, Side};
use crate::record::{self, Payload, Record, Writer};
use crate::value::Encoding;

/// What can be done with the results of one function.
///
/// It returns `Out`. Of that, `Kept` is stored: the `Ok` value of a `Result`, or else the whole.
/// The user's hooks are shown `Good`, which is `Kept` unless errors are stored too.
pub struct Kit<Out, Good, Kept> {
    /// Gives the output back if it has nothing to store.
    pub(super) split: fn(Out) -> Result<Kept, Out>,
    pub(super) restore: fn(Kept) -> Out,
    pub(super) good: fn(&Kept) -> Option<&Good>,
    pub(super) cloner: Option<Cloner<Kept>>,
    pub(super) writer: Option<Writer<Kept>>,
    pub(super) reader: Option<Reader<Kept>>,
    pub(super) is_none: Option<Hook<Good, bool>>,
    pub(super) cache_if: Option<Hook<Good, bool>>,
    pub(super) expires_with: Option<Hook<Good, Result<Duration>>>,
    pub(super) weigher: Option<Hook<Good, u64>>,
}

pub(super) type Hook<T, Answer> = fn(&T) -> Answer;

/// A type's `Deserialize`, in a form that code without that bound can carry.
pub struct Reader<T>(fn(Payload, &Encoding) -> Result<T>);

impl<T: Serialize + DeserializeOwned> Reader<T> {
    #[inline(always)]
    pub(super) fn new() -> Self {
        Self(Payload::decode)
    }
}

/// A type's `Clone`, in a form that code without that bound can carry.
pub struct Cloner<T> {
    keep: fn(&T, Option<Writer<T>>) -> Payload,
    pub(super) take: fn(&Payload) -> Option<T>,
}

impl<T: Clone + Send + Sync + 'static> Cloner<T> {
    #[inline(always)]
    pub(super) fn new() -> Self {
        Self {
            keep: |value, writer| Payload::native(value.clone(), writer),
            take: Payload::clone_native,
        }
    }
}

impl<T> Kit<T, T, T> {
    /// For a result that is stored whole.
    #[inline(always)]
    pub(super) fn plain() -> Self {
        Self::new(Ok, |value| value, |value| Some(value))
    }
}

impl<T, E> Kit<Result<T, E>, T, T> {
    /// For a `Result` whose `Ok` value is stored.
    #[inline(always)]
    pub(super) fn ok_only() -> Self {
        Self::new(|out| out.map_err(Err), Ok, |value| Some(value))
    }
}

impl<T, E> Kit<Result<T, E>, T, Result<T, E>> {
    /// For a `Result` that is stored whole.
    #[inline(always)]
    pub(super) fn with_errors() -> Self {
        Self::new(Ok, |out| out, |out| out.as_ref().ok())
    }
}

impl<Out, Good, Kept> Kit<Out, Good, Kept> {
    #[inline(always)]
    fn new(
        split: fn(Out) -> Result<Kept, Out>,
        restore: fn(Kept) -> Out,
        good: fn(&Kept) -> Option<&Good>,
    ) -> Self {
        Self {
            split,
            restore,
            good,
            cloner: None,
            writer: None,
            reader: None,
            is_none: None,
            cache_if: None,
            expires_with: None,
            weigher: None,
        }
    }

    pub(super) fn with_serde(self) -> Self
    where
        Kept: Serialize + DeserializeOwned,
    {
        Self {
            writer: Some(Writer::new()),
            reader: Some(Reader::new()),
            ..self
        }
    }

    /// Whether a store outside the process can hold the result.
    #[inline(always)]
    pub fn has_serde(&self) -> bool {
        self.reader.is_some()
    }

    /// The stored value and its lifespan. With `None`, `attempt` is cleared to compute.
    pub(super) async fn find(&self, attempt: &mut Attempt) -> Option<(Kept, Meta)> {
        let longest = self.longest_life(&attempt.request);
        while let Some((record, hit)) = attempt.next(longest).await {
            let (meta, l1) = (record.meta, attempt.request.cache.l1_lacking(hit));
            let as_found = l1.map(|l1| (l1, record.payload.clone()));
            match self.open(record.payload, &attempt.request) {
                Ok(kept) => {
                    let copy = as_found.map(|(l1, found)| {
                        self.record(meta, self.as_it_is(&kept, l1).unwrap_or(found), &kept)
                    });
                    attempt.accept(hit, copy).await;
                    return Some((kept, meta));
                }
                Err(error) => attempt.reject(error),
            }
        }
        None
    }

    /// Like [`find`](Self::find), for a caller who may block. Most hits need no attempt.
    #[inline]
    #[allow(
        clippy::result_large_err,
        reason = "a miss is no error, and is not to allocate"
    )]
    pub(super) fn find_now(&self, request: Request) -> Result<Kept, Attempt> {
        // A hit behind an L1 has a copy to make.
        if request.cache.l1_cache().is_some() {
            return self.persist(Attempt::new(Arc::new(request)));
        }
        let miss = match request.look_up(self.longest_life(&request)) {
            Ok(Lookup::Hit(record, hit)) => match self.open(record.payload, &request) {
                Ok(kept) => {
                    request.cache.count_hit(&request.key, hit);
                    return Ok(kept);
                }
                Err(error) => Err(error),
            },
            Ok(Lookup::Miss(miss)) => Ok(miss),
            Err(error) => Err(error),
        };
        self.persist(Attempt::after(Arc::new(request), miss))
    }

    #[allow(clippy::result_large_err, reason = "as for `find_now`")]
    fn persist(&self, mut attempt: Attempt) -> Result<Kept, Attempt> {
        // Pinned here, the future is not copied.
        let found = block_on(pin!(self.find(&mut attempt)));
        found.map(|(kept, _)| kept).ok_or(attempt)
    }

    /// A lifetime that is taken from the value has no bound in the options.
    pub(super) fn longest_life(&self, request: &Request) -> Option<Duration> {
        request
            .longest_life()
            .filter(|_| self.expires_with.is_none())
    }

    pub(super) async fn find_or_compute_async<F: Future<Output = Out>>(
        &self,
        request: Arc<Request>,
        body: impl FnOnce() -> F,
    ) -> Out {
        let mut attempt = Attempt::new(request);
        if let Some((kept, _)) = self.find(&mut attempt).await {
            return (self.restore)(kept);
        }
        self.compute_async(&mut attempt, body).await
    }

    /// Runs the body and stores its result.
    pub(super) fn compute(&self, attempt: &mut Attempt, body: impl FnOnce() -> Out) -> Out {
        let out = attempt.compute(body);
        self.store(attempt, out)
    }

    /// Apart from [`compute`](Self::compute), whose frame a recursive function has at each level.
    #[inline(never)]
    fn store(&self, attempt: &mut Attempt, out: Out) -> Out {
        self.settle(attempt, out).map_or_else(
            |out| out,
            |(kept, record)| {
                attempt.commit(record);
                (self.restore)(kept)
            },
        )
    }

    /// The async form of [`compute`](Self::compute). An error that is not stored is never held
    /// across an await, so the future is `Send` even if the error is not.
    pub(super) async fn compute_async<F: Future<Output = Out>>(
        &self,
        attempt: &mut Attempt,
        body: impl FnOnce() -> F,
    ) -> Out {
        let (kept, record) = match self.settle(attempt, attempt.compute_async(body).await) {
            Ok(to_store) => to_store,
            Err(out) => return out,
        };
        attempt.commit_async(record).await;
        (self.restore)(kept)
    }

    /// Decides between a value to store and an output to return as it is.
    fn settle(&self, attempt: &Attempt, out: Out) -> Result<(Kept, Record), Out> {
        let kept =
            (self.split)(out).map_err(|failure| self.last_good(attempt).unwrap_or(failure))?;
        if (self.good)(&kept).is_none() {
            if let Some(stale) = self.last_good(attempt) {
                return Err(stale);
            }
            // The value that was to be refreshed is still good.
            if attempt.is_background() {
                return Err((self.restore)(kept));
            }
        }
        match self.prepare(&attempt.request, &kept, attempt.uses_taken) {
            Ok(Some(record)) => return Ok((kept, record)),
            Ok(None) => {}
            Err(error) => attempt.request.report(Side::Set, error),
        }
        Err((self.restore)(kept))
    }

    /// The value that `stale_if_error` allows in place of an error.
    fn last_good(&self, attempt: &Attempt) -> Option<Out> {
        let (request, stale) = (&attempt.request, attempt.stale.as_ref()?);
        if request.now() >= stale.meta.stale_at().plus(request.terms.stale_if_error?) {
            return None;
        }
        let kept = self
            .open(stale.payload.clone(), request)
            .map_err(|error| request.report(Side::Get, error))
            .ok()?;
        (self.good)(&kept)?;
        request.cache.count_stale_hit();
        Some((self.restore)(kept))
    }

    /// The record for a new value, or `None` if the options say not to store it.
    pub(super) fn prepare(
        &self,
        request: &Request,
        kept: &Kept,
        uses_taken: u64,
    ) -> Result<Option<Record>> {
        let Request {
            cache,
            rules,
            key,
            query,
            terms,
            ..
        } = request;
        let good = (self.good)(kept);
        let is_none = good
            .zip(self.is_none)
            .is_some_and(|(good, is_none)| is_none(good));
        let is_wanted = match good {
            Some(good) => {
                (terms.cache_none || !is_none) && self.cache_if.is_none_or(|test| test(good))
            }
            None => terms.cache_err,
        };
        if !is_wanted || (cache.is_void() && !cache.has_subcaches()) {
            return Ok(None);
        }
        let negative = terms
            .negative_expires_in
            .filter(|_| is_none || good.is_none());
        let from_value = || {
            good.zip(self.expires_with)
                .map(|(good, lifetime_of)| lifetime_of(good))
        };
        let lifetime = match negative.map(Ok).or_else(from_value).transpose()? {
            Some(span) => Lifetime {
                expires_in: Some(span),
                ..terms.lifetime
            },
            None => terms.lifetime,
        };
        let payload = match (self.as_it_is(kept, cache), self.writer) {
            (Some(payload), _) => payload,
            (None, Some(writer)) => writer.encode(&rules.encoding, kept)?,
            (None, None) => {
                return Err(Error::unsupported(
                    "the value has no serde, and this cache is not in memory",
                ));
            }
        };
        let meta = Meta {
            fingerprint: query.fingerprint.unwrap_or(0),
            ..rules.start(key, lifetime, uses_taken)
        };
        Ok(Some(self.record(meta, payload, kept)))
    }

    #[inline]
    pub(super) fn open(&self, payload: Payload, request: &Request) -> Result<Kept> {
        match (
            self.cloner
                .as_ref()
                .and_then(|cloner| (cloner.take)(&payload)),
            &self.reader,
        ) {
            (Some(kept), _) => Ok(kept),
            (None, Some(Reader(read))) => read(payload, &request.rules.encoding),
            (None, None) => Err(record::not_a::<Kept>()),
        }
    }

    /// A clone of the value, if `cache` has a tier that would keep it unencoded.
    fn as_it_is(&self, kept: &Kept, cache: &Cache) -> Option<Payload> {
        let cloner = self.cloner.as_ref().filter(|_| cache.has_memory_tier())?;
        Some((cloner.keep)(kept, self.writer))
    }

    fn record(&self, meta: Meta, payload: Payload, kept: &Kept) -> Record {
        let weight = (self.good)(kept)
            .zip(self.weigher)
            .map(|(good, weigh)| weigh(good));
        Record {
            meta,
            payload,
            weight,
        }
    }
}
