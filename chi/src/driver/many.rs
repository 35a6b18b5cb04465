//! Calls on many keys, each with an answer of its own, and how the public methods stand in for them.

use super::{Change, Claim, Driver, Hints, LeaseToken, Stored};
use crate::base::{Error, ErrorKind, Result};

/// What a driver has under one key.
pub(crate) type Fetched = Result<Option<Vec<u8>>>;

/// [`Driver::fetch_many`], but a damaged entry spoils only its own answer.
pub(crate) fn fetch_each<D: Driver + ?Sized>(driver: &D, keys: &[&[u8]]) -> Vec<Fetched> {
    match (driver.fetch_many(keys)).and_then(|it| one_each(it, keys.len())) {
        Err(error) if error.kind() == ErrorKind::Damaged => {
            keys.iter().map(|key| driver.fetch(key)).collect()
        }
        answers => for_each(answers, keys.len()),
    }
}

/// A key, and the token that holds it or asks to.
pub(crate) type Lease<'a> = (&'a [u8], LeaseToken);

/// [`Driver::lease_and_fetch`] by the public methods.
pub(super) fn lease_each_and_fetch<D: Driver + ?Sized>(
    driver: &D,
    leases: &[Lease],
) -> Vec<(Result<Claim>, Fetched)> {
    let mut outage = None;
    let claims = Vec::from_iter(leases.iter().map(|&(key, token)| {
        outage.clone().map_or(Ok(()), Err)?;
        let note = |error: &Error| {
            outage = (error.kind() == ErrorKind::Unavailable).then(|| error.clone())
        };
        driver.lease(key, token).inspect_err(note)
    }));
    let keys = Vec::from_iter(leases.iter().map(|it| it.0));
    claims.into_iter().zip(fetch_each(driver, &keys)).collect()
}

/// What a key must have for a [`Write`] to happen. A broken record counts as nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Over {
    Anything,
    Nothing,
    /// A value whose first [`LEN`](Self::LEN) bytes, or all if it has fewer, are these.
    Start(Box<[u8]>),
}

impl Over {
    /// An entry's header, which has the checksum of the rest.
    pub(crate) const LEN: usize = 48;

    pub(crate) fn entry(found: Option<&[u8]>) -> Self {
        found.map_or(Self::Nothing, |it| Self::Start(start_of(it).into()))
    }

    /// `found` need be no more than the start of the value.
    pub(crate) fn admits(&self, found: Option<&[u8]>) -> bool {
        match self {
            Self::Anything => true,
            Self::Nothing => found.is_none(),
            Self::Start(start) => found.map(start_of) == Some(start),
        }
    }
}

fn start_of(value: &[u8]) -> &[u8] {
    &value[..value.len().min(Over::LEN)]
}

/// One item of [`Driver::store_if`].
#[allow(unreachable_pub, reason = "a hidden method of a public trait names it")]
pub struct Write<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) value: &'a [u8],
    /// More of the value. It is empty unless the driver [takes two parts](super::Abilities::takes_two_parts).
    pub(crate) rest: &'a [u8],
    pub(crate) hints: Hints,
    pub(crate) over: &'a Over,
}

/// [`Driver::store_if`] by the public methods.
pub(super) fn store_each_if<D: Driver + ?Sized>(
    driver: &D,
    writes: &[Write],
) -> Vec<Result<Option<Stored>>> {
    if writes.len() > 1 && writes.iter().all(|it| *it.over == Over::Anything) {
        let items = Vec::from_iter(writes.iter().map(|it| (it.key, it.value, it.hints)));
        let answers = (driver.store_many(&items)).and_then(|it| one_each(it, items.len()));
        return for_each(
            answers.map(|all| all.into_iter().map(Some).collect()),
            items.len(),
        );
    }
    let store = |write: &Write| {
        if *write.over == Over::Anything {
            return driver.store(write.key, write.value, &write.hints).map(Some);
        }
        let mut is_admitted = false;
        let stored = driver.update(write.key, &mut |found| {
            is_admitted = write.over.admits(found);
            match is_admitted {
                true => Change::Put(write.value.to_vec(), write.hints),
                false => Change::Keep,
            }
        })?;
        Ok(is_admitted.then_some(stored))
    };
    writes.iter().map(store).collect()
}

/// The `answers` to `count` requests that have failed together or not at all.
pub(crate) fn for_each<T>(answers: Result<Vec<T>>, count: usize) -> Vec<Result<T>> {
    match answers {
        Ok(answers) => answers.into_iter().map(Ok).collect(),
        Err(error) => (0..count).map(|_| Err(error.clone())).collect(),
    }
}

/// Refuses a driver's `answers` unless there is one for each key that it was `asked` about.
fn one_each<T>(answers: Vec<T>, asked: usize) -> Result<Vec<T>> {
    if answers.len() == asked {
        return Ok(answers);
    }
    let message = format!("the driver gave {} answers for {asked} keys", answers.len());
    Err(Error::new(ErrorKind::Store, message))
}
