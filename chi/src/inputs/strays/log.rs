//! A channel's stray inputs, in the order of its listeners' starts.
//!
//! Each listener has a segment, with what came between its start and the next one's. It reads all segments from
//! its own on. A reading leaves each of them with the union of those after it, as path compression does, and
//! large sets are shared. So the cost of a listener does not grow with the number of others.

use std::collections::BTreeMap;

use crate::inputs::ticks::Tick;
use crate::inputs::{Gathered, Input, List, Tag};

pub(super) struct Log {
    /// By the id of the listener.
    segments: BTreeMap<u64, Segment>,
    next_id: u64,
    /// What has yet to join the last segment.
    newest: Option<Gathered>,
    last_invalidated: Option<(Tick, Tag)>,
}

struct Segment {
    /// When its listener began.
    since: Tick,
    heard: Heard,
    /// It also has all that the later segments before this id have.
    covers_up_to: u64,
}

#[derive(Clone)]
pub(super) struct Heard {
    list: List,
    /// The paths whose bytes were hashed, with their states. Each listener compares those at its own end.
    hashed: List,
    /// Of the tags that were declared, the one whose invalidation was the latest by then.
    last_invalidated: Option<(Tick, Tag)>,
}

impl Log {
    pub(super) fn new() -> Self {
        Self {
            segments: BTreeMap::new(),
            next_id: 0,
            newest: None,
            last_invalidated: None,
        }
    }

    pub(super) fn has_listeners(&self) -> bool {
        !self.segments.is_empty()
    }

    /// Where to add an input. A tag needs an age of its own, or else [`declare`](Self::declare).
    pub(super) fn newest(&mut self) -> &mut Gathered {
        self.newest.get_or_insert_with(|| Gathered::new(0))
    }

    /// A declared tag is as old as the computation, and here there are many. It gets the age of the oldest, but
    /// counts as good so far. Any listener that began before an invalidation learns so from `last_invalidated`.
    pub(super) fn declare(&mut self, tag: &Tag) {
        let invalidated = tag.state.alarm.everywhere();
        let oldest = self.segments.values().next().map_or(0, |it| it.since);
        (self.newest().declared()).add_tag_of_age(tag.clone(), oldest.max(invalidated));
        if invalidated > self.last_invalidated.as_ref().map_or(oldest, |it| it.0) {
            self.last_invalidated = Some((invalidated, tag.clone()));
        }
    }

    /// The id of a new listener.
    pub(super) fn join(&mut self, since: Tick) -> u64 {
        self.flush();
        let id = self.next_id;
        self.next_id += 1;
        let segment = Segment {
            since,
            heard: Heard::NOTHING,
            covers_up_to: id,
        };
        self.segments.insert(id, segment);
        id
    }

    /// Gives the listener's segment to the one before, since whoever reads that has to read this too.
    pub(super) fn leave(&mut self, id: u64) {
        self.flush();
        let own = self.segments.remove(&id);
        if let Some((own, (_, earlier))) = own.zip(self.segments.range_mut(..id).next_back()) {
            earlier.heard = earlier.heard.and(&own.heard);
        }
    }

    pub(super) fn heard_by(&mut self, id: u64) -> Heard {
        self.flush();
        let path = Vec::from_iter(std::iter::successors(Some(id), |&id| self.read_after(id)));
        let (last, mut heard) = (path[path.len() - 1], Heard::NOTHING);
        for id in path.iter().rev() {
            if let Some(segment) = self.segments.get_mut(id) {
                heard = segment.heard.and(&heard);
                (segment.heard, segment.covers_up_to) = (heard.clone(), last);
            }
        }
        heard
    }

    /// The first segment that may have something which that of `id` lacks.
    fn read_after(&self, id: u64) -> Option<u64> {
        let uncovered = self.segments.get(&id)?.covers_up_to;
        let heir = self.segments.range(..=uncovered).next_back();
        let next = (heir.filter(|(heir, _)| **heir > id)).or(self.segments.range(id + 1..).next());
        next.map(|(id, _)| *id)
    }

    fn flush(&mut self) {
        let Some(mut newest) = self.newest.take() else {
            return;
        };
        let mut hashed = Gathered::new(0);
        for (path, state) in newest.take_hashed() {
            hashed.add(Input::File(path, state));
        }
        let heard = Heard {
            list: newest.list(),
            hashed: hashed.list(),
            last_invalidated: self.last_invalidated.take(),
        };
        if let Some(last) = self.segments.values_mut().next_back() {
            last.heard = last.heard.and(&heard);
        }
    }
}

impl Heard {
    const NOTHING: Self = Self {
        list: List::EMPTY,
        hashed: List::EMPTY,
        last_invalidated: None,
    };

    fn and(&self, other: &Self) -> Self {
        let invalidated = self.last_invalidated.iter().chain(&other.last_invalidated);
        Self {
            list: self.list.and(&other.list),
            hashed: self.hashed.and(&other.hashed),
            last_invalidated: invalidated.max_by_key(|(tick, _)| tick).cloned(),
        }
    }

    pub(super) fn add_to(self, gathered: &mut Gathered) {
        gathered.inherit(&self.list);
        for input in self.hashed.others() {
            if let Input::File(path, state) = input {
                gathered.note_hashed(path.clone(), *state);
            }
        }
        if let Some((_, tag)) = self.last_invalidated {
            gathered.add_tag(tag);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn numbers(heard: &Heard) -> BTreeSet<u64> {
        let number = |input: &Input| match input {
            Input::Code(_, number) => *number,
            _ => unreachable!(),
        };
        heard.list.others().map(number).collect()
    }

    #[test]
    fn each_listener_hears_exactly_what_came_since_it_joined() {
        for seed in 0..50 {
            let (mut random, mut log) = (fastrand::Rng::with_seed(seed), Log::new());
            let mut listeners = Vec::<(u64, BTreeSet<u64>)>::new();
            for number in 0..300 {
                let chosen = random.usize(..listeners.len().max(1));
                match random.u8(..8) {
                    0..3 => {
                        log.newest().add(Input::Code("f".into(), number));
                        (listeners.iter_mut()).for_each(|(_, all)| _ = all.insert(number));
                    }
                    3 if !listeners.is_empty() => log.leave(listeners.remove(chosen).0),
                    4 | 5 if !listeners.is_empty() => {
                        let (id, expected) = &listeners[chosen];
                        assert_eq!(numbers(&log.heard_by(*id)), *expected, "seed {seed}");
                    }
                    _ => listeners.push((log.join(0), BTreeSet::new())),
                }
                assert_eq!(log.segments.len(), listeners.len());
            }
        }
    }

    #[test]
    fn many_listeners_take_few_steps_each_in_whatever_order_they_end() {
        const COUNT: u64 = 2000;
        let mut shuffled = Vec::from_iter(0..COUNT);
        fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
        for order in [
            Vec::from_iter(0..COUNT),
            Vec::from_iter((0..COUNT).rev()),
            shuffled,
        ] {
            let (mut log, mut steps) = (Log::new(), 0);
            (0..COUNT).for_each(|_| _ = log.join(0));
            for id in order {
                steps += std::iter::successors(Some(id), |&id| log.read_after(id)).count() as u64;
                log.heard_by(id);
                log.leave(id);
                log.join(0);
            }
            assert!(steps < 16 * COUNT, "{steps}");
        }
    }
}
