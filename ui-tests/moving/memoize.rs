mod rig;

use chi::cached;
use rig::{ran, runs, runs_over};

#[cached(Capacity: 2, TimeToLive: std::time::Duration::from_secs(2 * 30))]
fn bounded(n: u8) -> u8 {
    ran(n)
}

#[cached(SharedCache, Ignore: calls, Ignore: step)]
fn counted(n: u8, calls: &mut u8, step: u8) -> Result<u8, u8> {
    *calls += step;
    Err(n)
}

#[cached(CustomHasher: FxHashMap<u8, u8>, HasherInit: FxHashMap::default())]
fn hashed() -> Option<u8> {
    ran(None)
}

fn main() {
    assert_eq!(runs(|| [1, 2, 1, 2, 3, 1].map(bounded)), 4);
    assert_eq!(runs_over(&[59_000, 1_000], || bounded(1)), 2);
    let mut calls = 0;
    assert_eq!([1, 2].map(|step| counted(7, &mut calls, step)), [Err(7); 2]);
    assert_eq!(calls, 1);
    assert_eq!(runs_over(&[0], hashed), 1);
}
