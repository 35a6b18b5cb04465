//! A computation's inputs, with those of its callees.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::set::{Member, Set, Union};
use super::strays::Listener;
use super::ticks::{Alarm, StoreTicks, Tick};
use super::{Input, MissReason, Tag, Tags};
use crate::base::watch::state_of;
use crate::base::{Error, Result, Timestamp};

impl Member for Tag {
    /// A hit looks at each of so few.
    const MOST_COPIED: usize = 16;

    fn alarm(own: &[(Self, Tick)], shared: &[Arc<Set<Self>>]) -> Option<Arc<Alarm>> {
        let own = own.iter().map(|(tag, age)| (&tag.state.alarm, *age));
        let shared = shared
            .iter()
            .filter_map(|it| Some((it.alarm.as_deref()?, 0)));
        Some(Alarm::over(own.chain(shared)))
    }
}

/// These have no ages, since each says what it was.
impl Member for Input {
    /// A hit looks at each file anyway, and would have to walk through nested sets to find them.
    const MOST_COPIED: usize = 1024;
}

#[derive(Clone)]
pub(crate) struct List {
    pub(super) tags: Option<Arc<Set<Tag>>>,
    pub(super) others: Option<Arc<Set<Input>>>,
    /// When the first of the followed callees' values expires.
    pub(super) until: Timestamp,
    /// An input that cannot be named. Nothing that is made from it is stored.
    pub(super) fault: Option<Error>,
    /// Something in it passes even to callers without `track`.
    pub(super) is_declared: bool,
    /// It has files or variables.
    pub(crate) has_outside: bool,
}

impl List {
    pub(super) const EMPTY: Self = Self {
        tags: None,
        others: None,
        until: Timestamp::NEVER,
        fault: None,
        is_declared: false,
        has_outside: false,
    };

    pub(super) fn is_empty(&self) -> bool {
        self.tags.is_none() && self.others.is_none() && self.until.is_never() && !self.is_declared
    }

    pub(super) fn and(&self, other: &Self) -> Self {
        let mut both = Gathered::new(0);
        both.inherit(self);
        both.inherit(other);
        both.list()
    }

    #[inline]
    pub(crate) fn has_tags(&self) -> bool {
        self.tags.is_some()
    }

    /// Each tag once, with its age.
    pub(crate) fn tags(&self) -> Vec<(&Tag, Tick)> {
        self.tags.as_ref().map(Set::flat).unwrap_or_default()
    }

    /// Each file, variable and function once.
    pub(crate) fn others(&self) -> impl Iterator<Item = &Input> {
        let all = self.others.iter().flat_map(Set::flat);
        all.map(|(input, _)| input)
    }

    /// Whether it is plain, with no lock and no walk, that no tag has been invalidated for an entry
    /// of this `store` whose computation began at `since`.
    #[inline]
    pub(super) fn is_untouched(&self, store: &StoreTicks, since: Tick) -> bool {
        let Some(tags) = &self.tags else { return true };
        let has_own_news = store.last.load(SeqCst) > since;
        let is_quiet = |alarm: &Alarm, age| {
            alarm.everywhere() <= age && !(has_own_news && alarm.in_a_store() > since)
        };
        store.all_tags.load(SeqCst) <= since
            && match &tags.alarm {
                Some(alarm) => is_quiet(alarm, 0),
                None => tags.own().all(|(tag, age)| is_quiet(&tag.state.alarm, age)),
            }
    }

    /// The exact answer to the same question.
    pub(super) fn invalidated_tag(&self, store: &StoreTicks, since: Tick) -> Option<MissReason> {
        let tags = (self.tags.as_ref()).filter(|_| !self.is_untouched(store, since))?;
        let is_outdated = tags.alarm.as_ref().is_some_and(|it| it.everywhere() > 0);
        // To name the tag takes a walk, so only a log is told.
        if store.all_tags.load(SeqCst) > since
            || (is_outdated && log::max_level() < log::Level::Debug)
        {
            return Some(MissReason::SomeTag);
        }
        let has_news = |it: &Alarm| it.everywhere() > 0 || it.in_a_store() > since;
        let is_invalidated = |&(Tag { state, .. }, age): &(&Tag, Tick)| {
            state.alarm.everywhere() > age
                || (state.alarm.in_a_store() > since && state.last_in(store) > since)
        };
        let sets = Set::walk([tags], |set| set.alarm.as_deref().is_none_or(has_news));
        let culprit = sets.flat_map(|set| set.own()).find(is_invalidated);
        (culprit.map(|(tag, _)| MissReason::Tag(tag.clone())))
            .or(is_outdated.then_some(MissReason::SomeTag))
    }

    /// A file or variable that is no longer as it was. This may block.
    pub(super) fn changed_outside(&self) -> Option<&Input> {
        (self.has_outside).then(|| self.others().find(|it| it.has_changed_outside()))?
    }
}

/// The inputs of a computation so far.
pub(crate) struct Gathered {
    /// When the computation began, which is the age of the tags that it names itself.
    since: Tick,
    tags: Union<Tag>,
    others: Union<Input>,
    /// The state of each path whose bytes were hashed, from before that.
    hashed: Vec<(Arc<Path>, u64)>,
    /// All but the two sets, which are brought up to date when the list is asked for.
    list: List,
    has_grown: bool,
    /// While the body runs, if stray inputs count for it.
    pub(super) listener: Option<Listener>,
    /// It is a run of a batch function, whose body begins by giving each element its own tags.
    pub(super) is_run: bool,
    pub(super) element_tags: Option<Vec<Tags>>,
}

impl Gathered {
    pub(super) fn new(since: Tick) -> Self {
        Self {
            since,
            tags: Union::new(),
            others: Union::new(),
            hashed: Vec::new(),
            list: List::EMPTY,
            has_grown: false,
            listener: None,
            is_run: false,
            element_tags: None,
        }
    }

    /// Has the list pass to every caller. Without this, it passes only to those with `track`.
    pub(super) fn declared(&mut self) -> &mut Self {
        self.list.is_declared = true;
        self
    }

    pub(crate) fn add(&mut self, input: Input) {
        self.list.has_outside |= input.is_outside();
        self.has_grown = true;
        self.others.add(input, 0);
    }

    pub(crate) fn add_tag(&mut self, tag: Tag) {
        self.add_tag_of_age(tag, self.since);
    }

    pub(super) fn declare(&mut self, tag: Result<Tag>) {
        match tag {
            Ok(tag) => self.declared().add_tag(tag),
            Err(fault) => self.spoil(fault),
        }
    }

    pub(super) fn add_tag_of_age(&mut self, tag: Tag, age: Tick) {
        self.has_grown = true;
        self.tags.add(tag, age);
    }

    /// The age of `tag` in a value that is made now, from all that the computation has read.
    pub(super) fn age_of(&mut self, tag: &Tag) -> Tick {
        self.listener = self.stop_listening();
        self.tags
            .age_of(tag)
            .map_or(self.since, |age| age.min(self.since))
    }

    pub(crate) fn note_hashed(&mut self, path: Arc<Path>, state: u64) {
        self.hashed.push((path, state));
    }

    /// Leaves it to the caller to compare the paths' states, once the body has read them.
    pub(super) fn take_hashed(&mut self) -> Vec<(Arc<Path>, u64)> {
        std::mem::take(&mut self.hashed)
    }

    /// Adds the stray inputs so far, and gives up the listener.
    pub(super) fn stop_listening(&mut self) -> Option<Listener> {
        self.listener.take().inspect(|it| it.add_heard_to(self))
    }

    pub(crate) fn end_by(&mut self, time: Timestamp) {
        self.list.until = self.list.until.min(time);
    }

    /// Notes an input that cannot be named.
    pub(crate) fn spoil(&mut self, fault: Error) {
        self.declared().list.fault.get_or_insert(fault);
    }

    pub(super) fn inherit(&mut self, callee: &List) {
        callee.tags.iter().for_each(|it| self.tags.include(it));
        callee.others.iter().for_each(|it| self.others.include(it));
        callee.fault.iter().for_each(|it| self.spoil(it.clone()));
        self.end_by(callee.until);
        self.list.is_declared |= callee.is_declared;
        self.list.has_outside |= callee.has_outside;
        self.has_grown = true;
    }

    pub(super) fn list(&mut self) -> List {
        // The body may have read other bytes than were hashed, which may yet be put back.
        for (path, state) in self.take_hashed() {
            if state_of(&path) != state {
                self.add(Input::File(path, state));
            }
        }
        if std::mem::take(&mut self.has_grown) {
            (self.list.tags, self.list.others) = (self.tags.set(), self.others.set());
        }
        self.list.clone()
    }
}
