//! Random lists, changes and errors, with many callers at once.

use std::collections::HashMap;
use std::sync::Mutex;

use fastrand::Rng;

use crate::stage::*;

/// The truth behind [`rows`].
struct Table {
    /// By id. A multiple of 4 stands for a row that is not there.
    versions: [u32; IDS],
    /// A query for this id fails.
    broken: Option<usize>,
    /// How often each id has been read since it last changed.
    reads: [u32; IDS],
}

const IDS: usize = 24;

static TABLE: Mutex<Table> = Mutex::new(Table {
    versions: [1; IDS],
    broken: None,
    reads: [0; IDS],
});

impl Table {
    fn rows(&self, ids: &[usize]) -> HashMap<usize, u32> {
        let all = ids.iter().map(|&id| (id, self.versions[id]));
        all.filter(|row| row.1 % 4 != 0).collect()
    }
}

#[cached(batch(id in ids), batch_size = 5, tags = [("row", id)], negative_expires_in = "1 year", single_flight = "1 year", controls)]
async fn rows(ids: &[usize]) -> Result<HashMap<usize, u32>, usize> {
    std::thread::yield_now();
    let mut table = TABLE.lock().unwrap();
    assert!(ids.len() <= 5);
    table
        .broken
        .filter(|id| ids.contains(id))
        .map_or(Ok(()), Err)?;
    ids.iter().for_each(|&id| table.reads[id] += 1);
    Ok(table.rows(ids))
}

#[test]
fn concurrent_callers_get_what_the_body_gives_and_compute_each_element_once() {
    on(ALL, || {
        let mut rng = Rng::with_seed(store().len() as u64);
        for round in 0..60 {
            let mut list = |most| Vec::from_iter((0..rng.usize(..most)).map(|_| rng.usize(..IDS)));
            let (changed, lists) = (list(16), [(); 4].map(|()| list(20)));
            let mut table = TABLE.lock().unwrap();
            for &id in &changed {
                (table.versions[id], table.reads[id]) = (table.versions[id] + 1, 0);
            }
            table.broken = changed.first().copied().filter(|_| round % 3 == 0);
            let (broken, expected) = (table.broken, lists.each_ref().map(|it| table.rows(it)));
            drop(table);
            match rng.bool() {
                true => chi::invalidate_tags(changed.iter().map(|id| ("row", id))).unwrap(),
                false => block_on(rows_invalidate(&changed)).unwrap(),
            }
            together(lists.len(), |at| {
                let error = broken.filter(|id| lists[at].contains(id));
                let expected = error.map_or(Ok(expected[at].clone()), Err);
                assert_eq!(block_on(rows(&lists[at])), expected, "round {round}");
            });
            // A caller that has waited for two runs that failed waits for no third.
            let reads = &mut TABLE.lock().unwrap().reads;
            assert!(
                broken.is_some() || reads.iter().all(|&it| it <= 1),
                "round {round}: {reads:?}"
            );
            *reads = reads.map(|it| it.min(1));
        }
    });
}
