//! Random options, crossed with each other and with the stores, against a simple model.

#[cfg(not(target_family = "wasm"))]
mod batches;
mod reference;
mod subjects;

use std::sync::mpsc;

use fastrand::Rng;

use crate::stage::*;
use reference::Model;
use subjects::{Case, Outcome, SUBJECTS, give};

/// For each store. Every store has seeds of its own.
const SEEDS: u64 = 21;
const STEPS: u32 = 120;

#[test]
fn every_mix_of_options_behaves_as_the_model_does() {
    with_peers(
        ALL,
        |_| play(Case::of_process()),
        || {
            // Options are read once, so each case has a process.
            let first = SEEDS * ALL.iter().position(|name| *name == store()).unwrap() as u64;
            for seed in first..first + SEEDS {
                let environment = [("SEED", &*seed.to_string())];
                assert_eq!(Peer::with(&environment).ask("play"), "agreed");
            }
        },
    );
}

fn play(case: &Case) -> String {
    let (sender, refreshes) = mpsc::channel();
    chi::set_spawner(move |refresh| sender.send(refresh).unwrap());
    case.install();
    let (subject, mut model) = (&SUBJECTS[case.subject], Model::new(case));
    let mut rng = Rng::with_seed(case.seed);
    for step in 0..STEPS {
        let key = rng.u8(..3);
        let next: Outcome = [Err(step), Ok(None), Ok(Some(step)), Ok(Some(step))][rng.usize(..4)];
        give(next);
        match rng.u8(..20) {
            0 => {
                (subject.invalidate)(key);
                model.invalidate(key);
            }
            1 if key == 0 => {
                (subject.clear)();
                model.clear();
            }
            1 | 2 => assert_eq!(
                (subject.peek)(key),
                model.peek(key),
                "step {step} of {case:?}"
            ),
            3 => {
                (subject.prime)(key, next);
                model.prime(key, next);
            }
            4 => assert_eq!(
                (subject.refresh)(key),
                model.refresh(key, next),
                "step {step} of {case:?}"
            ),
            5..=8 => {
                let seconds = rng.u64(1..6);
                advance(seconds);
                model.now += seconds;
            }
            _ => assert_eq!(
                (subject.call)(key),
                model.call(key, next),
                "step {step} of {case:?}"
            ),
        }
        refreshes.try_iter().for_each(block_on);
        assert_eq!(runs(), model.runs, "runs at step {step} of {case:?}");
    }
    assert!(faults().is_empty(), "{case:?}");
    "agreed".to_owned()
}
