//! Batch functions, against the same model, element by element.

use std::collections::HashMap;

use fastrand::Rng;

use super::reference::Model;
use super::subjects::{Case, Outcome, SUBJECTS, give};
use super::{SEEDS, STEPS};
use crate::stage::*;

#[test]
fn a_list_behaves_as_its_elements_do_in_the_model() {
    with_peers(
        ALL,
        |_| play(Case::of_process()),
        || {
            let first = 1000 + SEEDS * ALL.iter().position(|name| *name == store()).unwrap() as u64;
            for seed in first..first + SEEDS {
                assert_eq!(
                    Peer::with(&[("SEED", &*seed.to_string())]).ask("play"),
                    "agreed"
                );
            }
        },
    );
}

fn play(case: &Case) -> String {
    let refreshes = refreshes();
    case.install();
    let (subject, mut model) = (&SUBJECTS[case.subject].of_lists, Model::new(case));
    let mut rng = Rng::with_seed(case.seed);
    for step in 0..STEPS {
        let keys = Vec::from_iter((0..rng.u8(..5)).map(|_| rng.u8(..3)));
        let next: Outcome = [Err(step), Ok(None), Ok(Some(step)), Ok(Some(step))][rng.usize(..4)];
        give(next);
        let at = format!("step {step}, with {keys:?}, of {case:?}");
        match rng.u8(..20) {
            0 => {
                (subject.invalidate)(&keys);
                each_once(&keys, |key| model.invalidate(key));
            }
            1 | 2 => {
                let peeked = keys.iter().map(|&key| model.peek(key));
                assert_eq!((subject.peek)(&keys), peeked.collect(), "{at}");
            }
            3 => {
                (subject.prime)(&keys, vec![next; keys.len()]);
                each_once(&keys, |key| model.prime(key, next));
            }
            4 => assert_eq!(
                (subject.refresh)(&keys),
                each_once(&keys, |key| model.refresh(key, next)),
                "{at}"
            ),
            5..=8 => {
                let seconds = rng.u64(1..6);
                advance(seconds);
                model.now += seconds;
            }
            _ => assert_eq!(
                (subject.call)(&keys),
                each_once(&keys, |key| model.call(key, next)),
                "{at}"
            ),
        }
        refreshes.try_iter().for_each(block_on);
        assert_eq!(runs(), model.runs, "runs at {at}");
    }
    assert!(faults().is_empty(), "{case:?}");
    "agreed".to_owned()
}

/// What `step` gives for each key. A repeat takes no step of its own.
fn each_once<T: Copy>(keys: &[u8], mut step: impl FnMut(u8) -> T) -> Vec<T> {
    let mut known = HashMap::new();
    (keys
        .iter()
        .map(|&key| *known.entry(key).or_insert_with(|| step(key))))
    .collect()
}
