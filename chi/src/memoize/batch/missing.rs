//! The elements that the table could not answer, from their first look until each has a value or is in a run.
//!
//! Each takes the steps of its own attempt. Those that are at the same step take it together.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use foldhash::fast::RandomState;

use super::run::Run;
use super::values::{Slot, Values};
use crate::base::platform::HAS_THREADS;
use crate::base::{Error, Mode, Moment, Result};
use crate::cache::{Cache, Counter, Lookup, PAGE, Side, Wait};
use crate::entry::Record;
use crate::flight::{Runner, Waiter};
use crate::inputs::frames;
use crate::key::Key;
use crate::memoize::Refresh;
use crate::memoize::attempt::{Attempt, Detachment, Element, Elements, Next, Outage, Step, Unseen};
use crate::memoize::function::Opened;
use crate::memoize::output::{Describe, Typed};
use crate::memoize::refresh::RefreshJob;
use crate::memoize::request::{Asked, Request};
use crate::memoize::tracking::follow_call;
use crate::memoize::watch::Watch;

/// The most elements of one run outside memory, where each has a lease to renew.
const MOST_LEASED: usize = 10_000;
/// The same in memory, unless `batch_size` says more. A call waits once it has found so many to be busy.
const MOST_HELD: usize = 100_000;

pub(super) struct Missing {
    function: Opened,
    caller: Mode,
    /// All its computations are one runner's, since none ends before the run does.
    runner: Runner,
    /// Each is to be computed whatever is stored.
    pub(super) is_forced: bool,
    has_reported_key: bool,
    /// The first place of each key.
    firsts: HashMap<Key, usize, RandomState>,
    /// Each later place, after the first.
    repeats: Vec<(usize, usize)>,
    unseen: Vec<Unseen>,
    /// Those that have yet to ask for their keys, in the order of the list.
    queue: VecDeque<Queued>,
    /// These join the queue.
    contending: Vec<Element>,
    looking: Elements,
    /// These have their values, and may have keys to let go of.
    answered: Elements,
    /// The next run, so far.
    cleared: Elements,
    keyless: Vec<usize>,
    waiting: Vec<(Element, Awaited)>,
    due: VecDeque<(usize, RefreshJob)>,
}

/// An attempt is large, so an element has none before it needs one.
enum Queued {
    /// It is computed, and not stored.
    Keyless(usize),
    /// Its key had nothing at all.
    Absent(usize, Key),
    Attempt(Element),
}

enum Awaited {
    Holder(Wait),
    Refresh(Option<Waiter<Record>>, Moment),
}

impl Queued {
    fn at(&self) -> usize {
        match self {
            Self::Keyless(at) | Self::Absent(at, _) | Self::Attempt(Element { at, .. }) => *at,
        }
    }
}

impl Missing {
    /// For at most `len` elements.
    pub(super) fn new(function: Opened, caller: Mode, len: usize) -> Box<Self> {
        Box::new(Self {
            function,
            caller,
            runner: Runner::of(caller),
            is_forced: false,
            has_reported_key: false,
            firsts: HashMap::with_capacity_and_hasher(len.min(PAGE), RandomState::default()),
            repeats: Vec::new(),
            unseen: Vec::with_capacity(len.min(PAGE)),
            queue: VecDeque::new(),
            contending: Vec::new(),
            looking: Elements::default(),
            answered: Elements::default(),
            cleared: Elements::default(),
            keyless: Vec::new(),
            waiting: Vec::new(),
            due: VecDeque::new(),
        })
    }

    pub(super) fn add(&mut self, at: usize, asked: Result<Asked, (Cache, Error)>) {
        match asked {
            Ok((_, key, watches)) => match self.first_of(&key, at) {
                Some(first) => self.repeats.push((first, at)),
                None => {
                    (watches.is_empty() && frames::is_tracking()).then(|| follow_call(&key, &[]));
                    let watching =
                        (!watches.is_empty()).then(|| Box::new(self.request(key.clone(), watches)));
                    self.unseen.push(Unseen { at, key, watching });
                }
            },
            Err((cache, error)) => {
                self.queue.push_back(Queued::Keyless(at));
                if !std::mem::replace(&mut self.has_reported_key, true) {
                    cache.report(Side::Get, None, error);
                }
            }
        }
    }

    /// The earlier place of the key that is `at` this one, if it has any.
    pub(super) fn first_of(&mut self, key: &Key, at: usize) -> Option<usize> {
        match self.firsts.entry(key.clone()) {
            Entry::Occupied(first) => Some(*first.get()),
            Entry::Vacant(place) => (place.insert(at), None).1,
        }
    }

    /// The request of the element that has just been added `at` that place, unless it is a repeat or has no key.
    pub(super) fn unseen_at(&self, at: usize) -> Option<Request> {
        let element = self.unseen.last().filter(|it| it.at == at)?;
        Some(self.request(element.key.clone(), Vec::new()))
    }

    /// Takes steps until there is a run for the body, or each element has its value.
    pub(super) async fn next_run<D: Describe>(
        &mut self,
        values: &mut Values<D>,
    ) -> Option<Box<Run>> {
        let mut has_read_ledger = self.look_at_all(values).await;
        loop {
            if self.queue.is_empty() && self.waiting.is_empty() && self.is_idle() {
                self.copy_repeats(values);
                self.queue.front()?;
            }
            let most = self.most_in_run();
            if !self.due.is_empty() {
                return Some(self.refreshes(most).await);
            }
            let room = most - self.cleared.0.len() - self.keyless.len();
            if room > 0 && !self.queue.is_empty() && self.waiting.len() < MOST_HELD {
                self.claim(room.min(PAGE), values).await;
                has_read_ledger |= self.look_again(values).await;
            } else if room < most {
                // What it has claimed is computed before it waits, so callers never wait for each other in a ring.
                self.cleared.prepare(has_read_ledger).await;
                return Some(self.run_of_cleared());
            } else {
                self.wait(values).await;
                has_read_ledger = self.look_again(values).await;
            }
            self.contending.sort_by_key(|it| it.at);
            (self.contending.drain(..).rev())
                .for_each(|it| self.queue.push_front(Queued::Attempt(it)));
        }
    }

    fn is_idle(&self) -> bool {
        self.cleared.0.is_empty() && self.keyless.is_empty() && self.due.is_empty()
    }

    fn most_in_run(&self) -> usize {
        // It holds even for a function that runs uncached.
        let written = self.function.instance.written_options().ok();
        let size = written.and_then(|it| it.options.number("batch_size"));
        let size = size.map(|it| usize::try_from(it).unwrap_or(usize::MAX));
        match self.function.cache.may_be_shared() {
            true => size.unwrap_or(usize::MAX).min(MOST_LEASED),
            false => size.unwrap_or(MOST_HELD),
        }
    }

    fn request(&self, key: Key, watches: Vec<Watch>) -> Request {
        Request::of((self.function.clone(), key, watches), self.caller)
    }

    fn own_request(&self, Unseen { at, key, watching }: Unseen) -> (usize, Request) {
        (
            at,
            watching.map_or_else(|| self.request(key, Vec::new()), |it| *it),
        )
    }

    fn element(&self, at: usize, mut attempt: Box<Attempt>) -> Element {
        if self.function.detaches && !self.is_forced {
            match HAS_THREADS || (self.caller == Mode::Offloaded && Refresh::can_spawn()) {
                true => attempt.refresh.detachment = Detachment::OwnComputation,
                false => self.function.note_lack_of_background(),
            }
        }
        Element::new(at, attempt, self.runner)
    }

    /// Takes each element's first look, a page at a time. Gives whether the last has read the ledger.
    async fn look_at_all<D: Describe>(&mut self, values: &mut Values<D>) -> bool {
        let mut has_read_ledger = false;
        if self.unseen.is_empty() {
            return false;
        }
        let (mut unseen, mut outage) = (
            std::mem::take(&mut self.unseen).into_iter(),
            Outage::default(),
        );
        if self.is_forced {
            for element in &mut unseen {
                let (at, mut request) = self.own_request(element);
                request.read_watches().await;
                let element = self.element(at, request.force().await);
                self.contending.push(element);
            }
        }
        while let Some(first) = unseen.as_slice().first() {
            let shared = Box::new(self.request(first.key.clone(), Vec::new()));
            let (mut shared, page, (lookups, has_asked)) = shared
                .look_up_all(unseen.by_ref().take(PAGE).collect())
                .await;
            for (unseen, lookup) in page.into_iter().zip(lookups) {
                let (element, step) = match lookup {
                    Ok(Lookup::Hit(record @ Record { meta, .. }, hit))
                        if shared.can_serve_at_once(hit) =>
                    {
                        shared.key.clone_from(&unseen.key);
                        let request = unseen.watching.as_ref().unwrap_or(&shared);
                        let serve =
                            |place: &mut dyn Typed| request.serve_at_once(record, hit, place);
                        let Err(error) = values.on(unseen.at, serve) else {
                            continue;
                        };
                        let (at, request) = self.own_request(unseen);
                        let mut element =
                            self.element(at, Attempt::after_unreadable(request, meta, error));
                        let step = element.attempt.first_step();
                        (element, step)
                    }
                    Ok(Lookup::Miss(miss)) if miss.is_blank() && unseen.watching.is_none() => {
                        self.queue.push_back(Queued::Absent(unseen.at, unseen.key));
                        continue;
                    }
                    lookup => {
                        let (at, request) = self.own_request(unseen);
                        let mut element = self.element(at, Attempt::new(Arc::new(request)));
                        let step = element.after(lookup, &mut outage).await;
                        (element, step)
                    }
                };
                self.follow(element, step, values).await;
            }
            has_read_ledger = has_asked;
            self.look_again(values).await;
        }
        self.queue
            .extend(self.contending.drain(..).map(Queued::Attempt));
        self.queue.make_contiguous().sort_by_key(Queued::at);
        has_read_ledger
    }

    /// Takes an element's `step` if it needs no others for that, or else puts it among those who are at the same.
    async fn follow<D: Describe>(
        &mut self,
        mut element: Element,
        mut step: Step,
        values: &mut Values<D>,
    ) {
        let (at, attempt) = (element.at, &mut element.attempt);
        loop {
            match step {
                Step::Look => return self.looking.0.push(element),
                Step::Contend(limit) => {
                    element.limit = limit;
                    return self.contending.push(element);
                }
                Step::Done(Next::Compute) => return self.cleared.0.push(element),
                Step::Done(Next::Offer(record, origin)) => {
                    if let Some(copy) = values.on(at, |place| attempt.take(record, origin, place)) {
                        attempt.promote(copy, origin).await;
                        let job = attempt
                            .refresh
                            .due
                            .and_then(|due| attempt.job(due, false, MOST_HELD).ok());
                        self.due.extend(job.map(|job| (at, job)));
                        return self.answered.0.push(element);
                    }
                }
                Step::Done(Next::AwaitRefresh(old, deadline)) => {
                    let is_good = values.on(at, |place| attempt.has_good_old_value(place));
                    values.slots[at] = Slot::Empty;
                    if is_good {
                        let (job, waiter) = attempt.awaited_job(old.meta, deadline, MOST_HELD);
                        self.due.extend(job.map(|job| (at, job)));
                        return self
                            .waiting
                            .push((element, Awaited::Refresh(waiter, deadline)));
                    }
                }
            }
            step = attempt.first_step();
        }
    }

    /// Has so many of the queue ask for their keys. None waits.
    async fn claim<D: Describe>(&mut self, count: usize, values: &mut Values<D>) {
        let mut page = Elements::default();
        for _ in 0..count {
            match self.queue.pop_front() {
                Some(Queued::Keyless(at)) => self.keyless.push(at),
                Some(Queued::Absent(at, key)) => {
                    let mut attempt = Attempt::after_miss(self.request(key, Vec::new()));
                    attempt.first_step();
                    page.0.push(self.element(at, attempt));
                }
                Some(Queued::Attempt(element)) => page.0.push(element),
                None => break,
            }
        }
        let claims = page.claim().await;
        for (element, claim) in page.take().into_iter().zip(claims) {
            match claim {
                Ok(step) => self.follow(element, step, values).await,
                Err(wait) => self.waiting.push((element, Awaited::Holder(wait))),
            }
        }
    }

    /// Takes looks until no element wants one. Gives whether the last has read the ledger.
    async fn look_again<D: Describe>(&mut self, values: &mut Values<D>) -> bool {
        let mut has_read_ledger = false;
        while !self.looking.0.is_empty() {
            let mut page = Elements(
                self.looking
                    .0
                    .split_off(self.looking.0.len().saturating_sub(PAGE)),
            );
            let steps;
            (steps, has_read_ledger) = page.look().await;
            for (element, step) in page.take().into_iter().zip(steps) {
                self.follow(element, step, values).await;
            }
        }
        self.answered = Elements::default();
        has_read_ledger
    }

    /// Each wait has its own end, so they take no longer one after another than together.
    async fn wait<D: Describe>(&mut self, values: &mut Values<D>) {
        let mut retry_at = None;
        for (mut element, awaited) in std::mem::take(&mut self.waiting) {
            let step = match awaited {
                Awaited::Holder(wait) => element.sit_out(wait).await,
                Awaited::Refresh(waiter, deadline) => {
                    element
                        .attempt
                        .await_refresh(waiter, deadline, &mut retry_at)
                        .await;
                    element.attempt.first_step()
                }
            };
            self.follow(element, step, values).await;
        }
    }

    /// One that cannot be copied, as most errors cannot, is computed again.
    fn copy_repeats<D: Describe>(&mut self, values: &mut Values<D>) {
        let cache = &self.function.cache;
        for (first, repeat) in std::mem::take(&mut self.repeats) {
            match values.copy(first, repeat, &cache.lend_rules().encoding) {
                true => cache.count(Counter::TableHits),
                false => self.queue.push_back(Queued::Keyless(repeat)),
            }
        }
    }

    /// A run of elements that are not to be stored.
    pub(super) fn run_of(&self, places: Vec<usize>) -> Box<Run> {
        Box::new(Run {
            places,
            elements: Elements::default(),
            refreshes: Vec::new(),
            function: self.function.clone(),
            runner: self.runner,
        })
    }

    fn run_of_cleared(&mut self) -> Box<Run> {
        let mut places = std::mem::take(&mut self.keyless);
        places.extend(self.cleared.0.iter().map(|it| it.at));
        places.sort_unstable();
        self.cleared.0.sort_unstable_by_key(|it| it.at);
        let mut run = self.run_of(places);
        run.elements = std::mem::take(&mut self.cleared);
        run
    }

    /// A run for the background.
    async fn refreshes(&mut self, most: usize) -> Box<Run> {
        let mut due = Vec::from_iter(self.due.drain(..most.min(self.due.len())));
        due.sort_unstable_by_key(|it| it.0);
        let (places, refreshes): (_, Vec<_>) = due.into_iter().unzip();
        RefreshJob::announce(&refreshes).await;
        let mut run = self.run_of(places);
        run.refreshes = refreshes;
        run
    }

    /// Old values answer for a run that has `failed` only if each of its elements has one, and each that has yet to
    /// run. Otherwise none is served.
    pub(super) fn consider_old_values(&mut self, failed: &mut Elements) {
        let has_attempts = self.queue.iter().all(|it| matches!(it, Queued::Attempt(_)));
        let mut all = Vec::from_iter(failed.0.iter_mut().chain(self.unfinished()));
        match has_attempts && all.iter().all(|it| it.has_old_value()) {
            true => Element::hear_of_old_values(&mut all),
            false => all.into_iter().for_each(Element::forget_old_value),
        }
    }

    /// After a run for these `places` has failed, there is no other. Gives whether old values answer the call.
    pub(super) fn stand_in<D: Describe>(
        &mut self,
        places: &[usize],
        values: &mut Values<D>,
    ) -> bool {
        let is_answered = places
            .iter()
            .all(|&at| !matches!(values.slots[at], Slot::Empty))
            && self.queue.iter().all(|it| matches!(it, Queued::Attempt(_)))
            && (self.unfinished()).all(|it| values.on(it.at, |place| it.stand_in(place)));
        self.queue.clear();
        self.waiting.clear();
        is_answered
    }

    fn unfinished(&mut self) -> impl Iterator<Item = &mut Element> {
        let queued = self.queue.iter_mut().filter_map(|it| match it {
            Queued::Attempt(element) => Some(element),
            _ => None,
        });
        queued.chain(self.waiting.iter_mut().map(|it| &mut it.0))
    }
}
