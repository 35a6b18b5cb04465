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
    let mut outage = Outage::default();
    let claim = |&(key, token): &Lease| outage.unless_down(|| driver.lease(key, token));
    let claims = Vec::from_iter(leases.iter().map(claim));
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
    #[cfg_attr(target_family = "wasm", allow(dead_code))]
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

/// [`Driver::update`] for each key, whose place `decide` is told. Several are read together, and rewritten together
/// over what was read. A removal takes a call of its own, and so does a key that keeps changing.
///
/// Two callers that make the same bytes of one entry may both succeed, so this cannot keep a count.
pub(crate) fn update_each(
    driver: &dyn Driver,
    keys: &[&[u8]],
    decide: &mut dyn FnMut(usize, Option<&[u8]>) -> Change,
) -> Vec<Result<()>> {
    const ROUNDS: usize = 2;
    let mut outcomes = vec![None; keys.len()];
    let mut open = Vec::from_iter((0..keys.len()).filter(|_| keys.len() > 1));
    for _ in 0..ROUNDS {
        if open.len() < 2 {
            break;
        }
        let found = fetch_each(driver, &Vec::from_iter(open.iter().map(|&at| keys[at])));
        let mut puts = Vec::new();
        for (at, found) in open.drain(..).zip(found) {
            match found.map(|it| (decide(at, it.as_deref()), Over::entry(it.as_deref()))) {
                Ok((Change::Keep, _)) => outcomes[at] = Some(Ok(())),
                Ok((Change::Put(value, hints), over)) => puts.push((at, value, hints, over)),
                Err(error) if error.kind() != ErrorKind::Damaged => outcomes[at] = Some(Err(error)),
                Ok((Change::Remove, _)) | Err(_) => {}
            }
        }
        let writes = Vec::from_iter(puts.iter().map(|(at, value, hints, over)| Write {
            key: keys[*at],
            value,
            rest: &[],
            hints: *hints,
            over,
        }));
        let answers = (!writes.is_empty()).then(|| driver.store_if(&writes));
        for (&(at, ..), answer) in puts.iter().zip(answers.into_iter().flatten()) {
            outcomes[at] = answer.transpose().map(|it| it.map(drop));
            open.extend(outcomes[at].is_none().then_some(at));
        }
    }
    let mut outage = Outage::default();
    let mut singly = |at| outage.unless_down(|| driver.update(keys[at], &mut |it| decide(at, it)));
    let outcome = |(at, known): (_, Option<_>)| known.unwrap_or_else(|| singly(at).map(drop));
    outcomes.into_iter().enumerate().map(outcome).collect()
}

/// Keeps a series of calls from each waiting out the timeout.
#[derive(Default)]
struct Outage(Option<Error>);

impl Outage {
    fn unless_down<T>(&mut self, call: impl FnOnce() -> Result<T>) -> Result<T> {
        self.0.clone().map_or(Ok(()), Err)?;
        call().inspect_err(|it| self.0 = (it.kind() == ErrorKind::Unavailable).then(|| it.clone()))
    }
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
