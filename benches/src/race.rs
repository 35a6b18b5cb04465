//! Times rivals in alternating rounds, so that a change in the machine's pace falls on all alike.

use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::work;

/// How many keys the hits are spread over, unless a case says otherwise.
pub const HOT_KEYS: u64 = 1024;

/// One row of the report.
pub struct Case {
    pub name: &'static str,
    pub title: &'static str,
    /// Whether the race against its first peer is in the main table and the chart.
    pub is_main: bool,
    /// chi, then its peer, then any others. Their caches are warm.
    pub entrants: fn() -> Result<Vec<Entrant>>,
}

/// One way to make a case's calls.
pub struct Entrant {
    name: &'static str,
    runs_per_call: u64,
    make_calls: Box<dyn FnMut(Batch) -> Duration>,
}

/// A number of calls on random keys. Equal seeds give equal keys.
#[derive(Clone, Copy)]
pub struct Batch {
    pub calls: u64,
    pub seed: u64,
}

impl Batch {
    #[inline(always)]
    pub fn keys(self, among: u64) -> impl Iterator<Item = u64> {
        let mut rng = fastrand::Rng::with_seed(self.seed);
        (0..self.calls).map(move |_| black_box(rng.u64(..among)))
    }

    #[inline(always)]
    fn time<V>(self, among: u64, call: &impl Fn(u64) -> V) -> Duration {
        time(|| self.keys(among).for_each(|key| drop(black_box(call(key)))))
    }
}

#[inline(always)]
pub fn time(job: impl FnOnce()) -> Duration {
    let start = Instant::now();
    job();
    start.elapsed()
}

/// The keys `0..keys`, and the value that each must give.
pub struct Hits<V> {
    keys: u64,
    expected: fn(u64) -> V,
}

impl<V: PartialEq> Hits<V> {
    pub fn of(expected: fn(u64) -> V) -> Self {
        Self::among(HOT_KEYS, expected)
    }

    pub fn among(keys: u64, expected: fn(u64) -> V) -> Self {
        Self { keys, expected }
    }

    pub fn by(&self, name: &'static str, call: impl Fn(u64) -> V + 'static) -> Result<Entrant> {
        self.warm(name, &call)?;
        let keys = self.keys;
        Ok(Entrant::hitting(name, move |batch| batch.time(keys, &call)))
    }

    /// Each thread makes all the calls of a batch, and the slower one gives the time.
    pub fn by_two_threads(
        &self,
        name: &'static str,
        call: impl Fn(u64) -> V + Sync + 'static,
    ) -> Result<Entrant> {
        self.warm(name, &call)?;
        let keys = self.keys;
        Ok(Entrant::hitting(name, move |batch| {
            let start = Barrier::new(2);
            let run = |seed| {
                start.wait();
                Batch { seed, ..batch }.time(keys, &call)
            };
            thread::scope(|scope| {
                let other = scope.spawn(|| run(!batch.seed));
                run(batch.seed).max(other.join().expect("a hit does not panic"))
            })
        }))
    }

    /// One task awaits all the calls of a batch.
    pub fn by_task<F: Future<Output = V>>(
        &self,
        name: &'static str,
        call: impl Fn(u64) -> F + 'static,
    ) -> Result<Entrant> {
        let runtime = tokio::runtime::Builder::new_current_thread().build()?;
        self.warm(name, |key| runtime.block_on(call(key)))?;
        let keys = self.keys;
        Ok(Entrant::hitting(name, move |batch| {
            let task = async {
                for key in batch.keys(keys) {
                    black_box(call(key).await);
                }
            };
            time(|| runtime.block_on(task))
        }))
    }

    /// Fills the cache, and checks both the computed values and the stored ones.
    pub fn warm(&self, name: &str, call: impl Fn(u64) -> V) -> Result<()> {
        for key in (0..self.keys).chain(0..self.keys) {
            let is_right = call(key) == (self.expected)(key);
            ensure!(is_right, "{name} gave a wrong value for {key}");
        }
        Ok(())
    }
}

impl Entrant {
    pub fn hitting(
        name: &'static str,
        make_calls: impl FnMut(Batch) -> Duration + 'static,
    ) -> Self {
        Self {
            name,
            runs_per_call: 0,
            make_calls: Box::new(make_calls),
        }
    }

    /// Calls with keys that were never seen, after `fill` untimed ones.
    pub fn missing<V>(name: &'static str, fill: u64, call: impl Fn(u64) -> V + 'static) -> Self {
        let mut unseen = 0..;
        let mut miss = move |calls: u64| {
            let keys = unseen.by_ref().take(calls as usize);
            time(|| keys.for_each(|key| drop(black_box(call(black_box(key))))))
        };
        miss(fill);
        Self {
            name,
            runs_per_call: 1,
            make_calls: Box::new(move |batch| miss(batch.calls)),
        }
    }

    /// The nanoseconds that a call takes. Never inlined, so that a profiler can be aimed at it.
    #[inline(never)]
    fn run(&mut self, batch: Batch) -> Result<f64> {
        let before = work::runs();
        let took = (self.make_calls)(batch);
        let (name, calls, runs) = (self.name, batch.calls, work::runs() - before);
        let expected = calls * self.runs_per_call;
        ensure!(
            runs == expected,
            "{name} ran the body in {runs} of {calls} calls, instead of {expected}"
        );
        Ok(took.as_nanos() as f64 / calls as f64)
    }

    /// How many calls take about `span`.
    fn calls_in(&mut self, span: Duration) -> Result<u64> {
        let span = span.as_nanos() as f64;
        let mut calls = 2;
        loop {
            let each = self.run(Batch { calls, seed: 0 })?;
            if each * calls as f64 > span / 4.0 {
                return Ok((span / each).ceil() as u64);
            }
            calls *= 4;
        }
    }
}

/// How a race went.
pub struct Standing {
    pub case: &'static Case,
    pub chi: Times,
    pub peer: Times,
    pub others: Vec<Times>,
}

/// An entrant's nanoseconds for a call, round by round.
pub struct Times {
    pub name: &'static str,
    rounds: Vec<f64>,
}

impl Times {
    pub fn median(&self) -> f64 {
        Spread::of(self.rounds.clone()).median
    }

    /// These times over a rival's, each round taken by itself.
    pub fn over(&self, rival: &Self) -> Spread {
        let pairs = self.rounds.iter().zip(&rival.rounds);
        Spread::of(pairs.map(|(ours, theirs)| ours / theirs).collect())
    }
}

/// The quartiles of some samples.
#[derive(Clone, Copy)]
pub struct Spread {
    pub low: f64,
    pub median: f64,
    pub high: f64,
}

impl Spread {
    pub fn of(mut samples: Vec<f64>) -> Self {
        samples.sort_by(f64::total_cmp);
        let [low, median, high] = [1, 2, 3].map(|quarter| samples[samples.len() * quarter / 4]);
        Self { low, median, high }
    }
}

impl Case {
    pub fn race(&'static self, is_quick: bool) -> Result<Standing> {
        eprintln!("racing {}", self.name);
        let (rounds, millis) = if is_quick { (5, 5) } else { (31, 25) };
        let mut lanes = Vec::new();
        for mut entrant in (self.entrants)()? {
            let calls = entrant.calls_in(Duration::from_millis(millis))?;
            lanes.push((entrant, calls, Vec::new()));
        }
        let count = lanes.len();
        for round in 0..rounds {
            // Each goes first in turn.
            for turn in 0..count {
                let (entrant, calls, times) = &mut lanes[(round + turn) % count];
                let (calls, seed) = (*calls, round as u64);
                times.push(entrant.run(Batch { calls, seed })?);
            }
        }
        let mut times = lanes.into_iter().map(|(entrant, _, rounds)| Times {
            name: entrant.name,
            rounds,
        });
        Ok(Standing {
            case: self,
            chi: times.next().expect("a case has chi"),
            peer: times.next().expect("a case has a peer"),
            others: times.collect(),
        })
    }

    pub fn profile(&self, calls: u64) -> Result<()> {
        for mut entrant in (self.entrants)()? {
            println!("{}: {}", self.name, entrant.name);
            entrant.run(Batch { calls, seed: 0 })?;
        }
        Ok(())
    }
}
