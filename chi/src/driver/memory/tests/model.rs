//! Random calls on the store and on a plain list, which must agree at every step.

use fastrand::Rng;

use super::*;
use crate::driver::Hints;

#[derive(Clone)]
struct Item {
    key: Packed,
    value: u64,
    size: u64,
    rank: u64,
    is_pinned: bool,
}

/// The least recently used row is first.
struct Model {
    rows: Vec<Item>,
    limits: Limits,
}

fn usage_of<'a>(rows: impl IntoIterator<Item = &'a Item>) -> Usage {
    let add = |sum: Usage, row: &Item| Usage::new(sum.bytes + row.size, sum.entries + 1);
    rows.into_iter().fold(Usage::default(), add)
}

impl Model {
    fn take(&mut self, key: &Packed) -> Option<Item> {
        let at = self.rows.iter().position(|row| row.key == *key)?;
        Some(self.rows.remove(at))
    }

    fn touch(&mut self, key: &Packed) -> Option<&mut Item> {
        let row = self.take(key)?;
        self.rows.push(row);
        self.rows.last_mut()
    }

    /// The keys evicted, or `None` if the row was turned away.
    fn insert(&mut self, new: Item) -> Option<Vec<(Packed, u64)>> {
        let fixed = self
            .rows
            .iter()
            .filter(|row| row.is_pinned && row.key != new.key);
        if !usage_of(fixed.chain([&new])).is_within(self.limits.max) {
            self.rows.retain(|row| row.is_pinned || row.key != new.key);
            return None;
        }
        self.take(&new.key);
        self.rows.push(new.clone());
        let target = self.limits.target(usage_of(&self.rows));
        Some(self.discard_to(target.unwrap_or(Usage::UNLIMITED), &new.key))
    }

    fn discard_to(&mut self, target: Usage, spare: &Packed) -> Vec<(Packed, u64)> {
        let mut evicted = Vec::new();
        while !usage_of(&self.rows).is_within(target) {
            let candidates = self
                .rows
                .iter()
                .filter(|row| !row.is_pinned && row.key != *spare);
            let Some(row) = candidates.min_by_key(|row| row.rank).cloned() else {
                break;
            };
            self.take(&row.key);
            evicted.push((row.key, row.size));
        }
        evicted
    }
}

fn run(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let entries = [3, 40, 150][seed as usize % 3];
    let limits = Limits {
        max: Usage::new(entries * 5, entries),
        reduction_factor: if seed % 4 == 3 { 0.8 } else { 1.0 },
    };
    let memory = Arc::new(Store::new());
    memory.set_limits(limits);
    let mut model = Model {
        rows: Vec::new(),
        limits,
    };

    for step in 0..4000 {
        // Entries that were stored before their function's first call stay as they are.
        if step == seed % 3 * 100 {
            memory.function();
        }
        let n = rng.u64(..entries * 2);
        let key = key(n);
        let is_ranked = seed >= 6 && rng.u8(..4) == 0;
        let rank = if is_ranked {
            rng.u64(..3)
        } else {
            Hints::UNRANKED
        };
        let is_pinned = rng.u8(..10) == 0;
        let row = Row {
            rank,
            is_pinned,
            ..ROW
        };
        match rng.u32(..1000) {
            ..400 => assert_eq!(memory.hit(n), model.touch(&key).map(|row| row.value)),
            400..880 => {
                let size = if rng.u8(..20) == 0 {
                    rng.u64(..entries * 6)
                } else {
                    rng.u64(..8)
                };
                let written = if rng.bool() {
                    memory.set(n, step, row.sized(size))
                } else {
                    memory.edit(&key, |_| RowEdit::Put(row.sized(size), Number(step)))
                };
                let expected = model.insert(Item {
                    key,
                    value: step,
                    size,
                    rank,
                    is_pinned,
                });
                assert_eq!(written.stored == Stored::Done, expected.is_some());
                assert_eq!(
                    *written.evicted.unwrap(),
                    expected.unwrap_or_default(),
                    "seed {seed}"
                );
            }
            880..940 => {
                memory.edit(&key, |old| {
                    RowEdit::Retime(Row {
                        size: old.map_or(row.size, |old| old.0.size),
                        ..row
                    })
                });
                if let Some(row) = model.touch(&key) {
                    (row.rank, row.is_pinned) = (rank, is_pinned);
                }
            }
            940..990 => {
                memory.edit(&key, |_| RowEdit::Remove);
                model.take(&key);
            }
            990..997 => {
                let target = Usage::new(u64::MAX, rng.u64(..entries));
                assert_eq!(
                    *memory.discard(target, Some(&key)).evicted.unwrap(),
                    model.discard_to(target, &key)
                );
            }
            _ => {
                let prefix = &b"1"[..rng.usize(..2)];
                memory.clear(prefix);
                model
                    .rows
                    .retain(|row| row.is_pinned || !row.key.starts_with(prefix));
            }
        }
        assert_eq!(memory.usage(), usage_of(&model.rows), "seed {seed}");
        if step % 100 == 0 {
            memory.check();
        }
    }
}

#[test]
fn one_thread_evicts_exactly_as_a_plain_list_does() {
    (0..12).for_each(run);
}
