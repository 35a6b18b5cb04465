//! Random steps. Each is an order to a worker, whose answer the oracle checks.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::Counts;
use super::fleet::{FLAKY, Fleet, Notices};
use super::function::Function;
use super::history::{Ages, Change, Entry, Key, Reach, Target, Value, keep_older};
use super::oracle::Oracle;
use super::program::{NODES, Node, Program, TAGS};
use crate::support::Store;

pub(super) struct Run<'a> {
    rng: Rng,
    program: Program,
    fleet: Fleet<'a>,
    oracle: Oracle,
    counts: &'a mut Counts,
}

impl<'a> Run<'a> {
    pub(super) fn new(
        store: &'a Store,
        has_five_methods: bool,
        seed: u64,
        counts: &'a mut Counts,
    ) -> Self {
        let mut rng = Rng::with_seed(seed);
        // No two processes share a `moka` store.
        let program = Program::new(&mut rng, if store.driver == "moka" { 1 } else { 3 });
        let fleet = Fleet::start(store, &program.builds, has_five_methods);
        println!("seed {seed}, new builds {:?}", program.builds);
        Self {
            rng,
            program,
            fleet,
            oracle: Oracle::default(),
            counts,
        }
    }

    pub(super) fn step(&mut self) {
        let (process, node) = (self.any_process(), self.rng.usize(..NODES));
        match self.rng.u32(..100) {
            0 => self.advance_clocks(),
            1 if !self.oracle.is_refusing => self.refuse_writes(),
            1..4 if self.oracle.is_refusing => self.accept_writes(),
            4..8 if self.oracle.is_refusing => self.change(FLAKY, node),
            8..15 => self.change(process, node),
            15..18 => self.invalidate_other_tags(process),
            18..24 if self.fleet.notices == Notices::Late => self.deliver_notices(process),
            _ => drop(self.call(process, node)),
        }
    }

    fn any_process(&mut self) -> usize {
        self.rng.usize(..self.fleet.workers.len())
    }

    /// What is printed shows only if the test fails.
    fn ask(&mut self, process: usize, order: &str) -> String {
        let (time, answer) = (self.oracle.tick(), self.fleet.workers[process].ask(order));
        println!("{time}: process {process}: {order:.40} -> {answer}");
        answer
    }

    fn call(&mut self, process: usize, node: usize) -> Entry {
        let key = self.program.key(process, node);
        let answer = self.ask(process, &format!("call {} {node}", key.function as usize));
        let hit = answer
            .split_once(' ')
            .map(|(source, number)| (source, number.parse().expect(&answer)));
        let is_stored = key.function.is_stored();
        if let Some((_, number)) = hit.filter(|it| it.0 == "l1" || !is_stored) {
            let entry = self.oracle.hit_in_process(process, key, number);
            self.counts.hits_in_process += 1;
            self.counts.lagging_hits += usize::from(
                self.oracle
                    .outdating(number)
                    .any(|it| it.reach == Reach::Store),
            );
            return entry;
        }
        if key.function.has_l1() || !is_stored {
            self.oracle.miss_in_process(process, key);
        }
        if let Some((_, number)) = hit {
            self.counts.hits_in_store += 1;
            return self.oracle.hit_in_store(process, key, number);
        }
        assert_eq!(answer, "running");
        self.oracle.miss_in_store(process, key);
        self.compute(process, key)
    }

    /// Leads the body that the process has started to its end.
    fn compute(&mut self, process: usize, key: Key) -> Entry {
        let since = self.oracle.start(process, key);
        let Node { tag, callees, .. } = self.program.nodes[key.node].clone();
        let (mut tags, mut ages) = (Ages::from([(tag, since)]), Ages::from([(tag, since)]));
        let mut values = Vec::new();
        self.maybe_race(key.node);
        for callee in callees {
            let entry = self.call(process, callee);
            keep_older(&mut tags, &self.oracle.value(entry.value).tags);
            keep_older(&mut ages, &entry.ages);
            values.push(entry.value);
        }
        assert_eq!(self.ask(process, &format!("tag {tag}")), "ok");
        self.maybe_race(key.node);

        let number = self.oracle.next_value();
        let answer = self.ask(process, &format!("return {number}"));
        assert!(answer.ends_with(&format!(" {number}")), "{answer}");
        let is_stored = key.function.is_stored();
        let value = Value {
            key,
            started: since,
            tags,
            callees: values,
            expires: match key.function {
                Function::Expiring => self.oracle.minute + 60,
                _ => u64::MAX,
            },
            is_write_refused: is_stored && self.oracle.refuses(process),
        };
        let entry = Entry {
            value: number,
            since,
            ages,
        };
        self.oracle.finish(process, value, &entry);
        let is_older = |it: &Change| it.reach == Reach::Store && it.at < since;
        self.counts.made_from_old_copies +=
            usize::from(is_stored && self.oracle.outdating(number).any(is_older));
        if key.function.has_l1() {
            self.await_prompt_notices();
        }
        entry
    }

    /// Has any process, the computing one included, act in the middle of the body of `node`.
    fn maybe_race(&mut self, node: usize) {
        let process = self.any_process();
        match self.rng.u32(..50) {
            0 | 1 => {
                self.counts.races += 1;
                self.change(process, node);
            }
            2 => self.invalidate_other_tags(process),
            3 | 4 if self.fleet.notices == Notices::Late => self.deliver_notices(process),
            _ => {}
        }
    }

    /// Invalidates or removes the node's entry, in one of the four ways.
    fn change(&mut self, process: usize, node: usize) {
        let (key, tag) = (
            self.program.key(process, node),
            self.program.nodes[node].tag,
        );
        let target = match self.rng.u32(..12) {
            0 => Target::Function(key.function),
            1 | 2 => Target::Key(key),
            3 | 4 => Target::TagIn(key.function, tag),
            5 => Target::Tags(self.other_tags().into_iter().chain([tag]).collect()),
            _ => Target::Tags([tag].into()),
        };
        self.apply(process, target);
    }

    fn invalidate_other_tags(&mut self, process: usize) {
        let tags = self.other_tags();
        self.apply(process, Target::Tags(tags));
    }

    /// Tags that no entry has, and enough to move lines down the ledger's tree.
    fn other_tags(&mut self) -> BTreeSet<usize> {
        // The backlog is to stay within one write, so that its canary lands with all the rest.
        let is_large = self.rng.u8(..4) == 0 && !self.oracle.is_refusing;
        let count = if is_large {
            self.rng.usize(200..600)
        } else {
            40
        };
        (0..count)
            .map(|_| TAGS + self.rng.u32(..) as usize)
            .collect()
    }

    fn apply(&mut self, process: usize, target: Target) {
        let (order, function) = match &target {
            Target::Tags(tags) => {
                let tags = Vec::from_iter(tags.iter().map(usize::to_string));
                (format!("invalidate-tags {}", tags.join(" ")), None)
            }
            &Target::TagIn(it, tag) => {
                (format!("invalidate-tag-in {} {tag}", it as usize), Some(it))
            }
            &Target::Key(Key { function: it, node }) => {
                (format!("invalidate {} {node}", it as usize), Some(it))
            }
            &Target::Function(it) => (format!("clear {}", it as usize), Some(it)),
        };
        let is_stored = function.is_none_or(Function::is_stored);
        let is_refused = is_stored && self.oracle.refuses(process);
        let reach = match (&*self.ask(process, &order), is_refused) {
            ("ok", false) if is_stored => Reach::Store,
            ("ok", false) => Reach::Process,
            ("failed", true) => Reach::Owed,
            // A clear that finds no entry may have nothing to write.
            ("ok", true) if matches!(target, Target::Function(_)) => Reach::Store,
            (answer, _) => panic!("{order:.40}: {answer}"),
        };
        self.oracle.change(process, target, reach);
        self.await_prompt_notices();
    }

    /// By so much that no entry is ever near its expiry, since the clocks differ by seconds.
    fn advance_clocks(&mut self) {
        self.oracle.minute += 40;
        for process in 0..self.fleet.workers.len() {
            assert_eq!(self.ask(process, "advance 40"), "ok");
        }
    }

    fn refuse_writes(&mut self) {
        println!("writes are refused");
        self.fleet.refuse_writes();
        self.oracle.is_refusing = true;
    }

    fn accept_writes(&mut self) {
        println!("writes are accepted");
        self.fleet.accept_writes(self.rng.u8(..4) == 0);
        self.oracle.is_refusing = false;
        self.counts.retries += self.oracle.land_retries();
        self.await_prompt_notices();
    }

    fn deliver_notices(&mut self, process: usize) {
        println!("process {process} gets its notices");
        self.fleet.deliver_notices(process);
        self.oracle.hear(process);
    }

    fn await_prompt_notices(&mut self) {
        if self.fleet.notices == Notices::Prompt {
            (0..self.fleet.workers.len()).for_each(|it| self.deliver_notices(it));
        }
    }
}
