//! The driver that stores nothing.

use std::sync::Barrier;

use chi::{Cache, Result};

fn null() -> Result<Cache> {
    Cache::builder().driver("null").max_size("1 MB").build()
}

#[test]
fn every_call_succeeds_and_nothing_is_kept() -> Result<()> {
    let cache = null()?;
    cache.set("k", "text")?;
    assert!(cache.add("k", "text", ())?);
    assert!(!cache.replace("k", "text", ())? && !cache.append("k", "more")?);
    assert_eq!(cache.get::<String>("k")?, None);
    assert_eq!((cache.get_keys()?, cache.get_size()?), (vec![], 0));
    assert!(!cache.capabilities()?.stores);
    cache.expire("k")?;
    cache.purge()?;
    cache.clear()
}

#[test]
fn every_caller_computes_without_waiting_for_another() -> Result<()> {
    let (cache, both_inside) = (null()?, Barrier::new(2));
    let call = || cache.compute("k", (), || both_inside.wait().is_leader());
    std::thread::scope(|scope| {
        let other = scope.spawn(call);
        assert_ne!(call(), other.join().unwrap());
    });
    assert_eq!(cache.stats().computations, 2);
    Ok(())
}
