//! Updates and computations that race.

use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::rig::{Rig, THREADS, assert_fails, forget_copies, race, text};
use crate::driver::{Claim, LeaseToken};
use crate::{Cache, ErrorKind, GetOptions, Key, Result, SetOptions};

pub fn add_and_replace_go_by_validity(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    assert!(!cache.replace("k", 1, ())?);
    assert!(cache.add("k", 2, "1 min")?);
    assert!(!cache.add("k", 3, ())?);
    assert!(cache.replace("k", 4, "10 min")?);
    assert_eq!(cache.get("k")?, Some(4));
    rig.go_to(10);
    assert!(!cache.replace("k", 5, ())?);
    assert!(cache.add("k", 6, ())?);
    assert_eq!(cache.get("k")?, Some(6));
    Ok(())
}

pub fn append_lengthens_text_and_bytes_and_keeps_the_expiry(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    assert!(!cache.append("text", "lost")?);
    cache.set_with("text", "a", "10 min")?;
    cache.set("bytes", vec![0_u8])?;
    cache.set("number", 1)?;
    assert!(cache.append("text", "b")? && cache.append("bytes", vec![255_u8])?);
    assert_fails(cache.append("number", "b"), ErrorKind::Decode, "append");
    assert_eq!(text(&cache, "text")?.as_deref(), Some("ab"));
    assert_eq!(cache.get("bytes")?, Some(vec![0_u8, 255]));
    assert_eq!(cache.get("number")?, Some(1));
    assert_eq!(cache.get_expires_at("text")?, Some(rig.minute(10)));
    Ok(())
}

pub fn one_of_many_adds_wins(rig: &Rig) -> Result<()> {
    let rivals = rig.rivals(&rig.cache()?)?;
    for key in 0..20 {
        let added = race(&rivals, |thread, cache| cache.add(key, thread, ()))?;
        let winners = Vec::from_iter((0..THREADS).filter(|&thread| added[thread]));
        assert_eq!(winners, Vec::from_iter(rivals[0].get::<usize>(key)?));
    }
    Ok(())
}

pub fn no_append_is_lost(rig: &Rig) -> Result<()> {
    let rivals = rig.rivals(&rig.cache()?)?;
    rivals[0].set("k", "")?;
    race(&rivals, |thread, cache| {
        (0..25).try_for_each(|_| cache.append("k", thread.to_string()).map(drop))
    })?;
    forget_copies(&rivals[0])?;
    let all = text(&rivals[0], "k")?.unwrap_or_default();
    for thread in 0..THREADS {
        assert_eq!(all.matches(&thread.to_string()).count(), 25, "{all}");
    }
    Ok(())
}

pub fn a_use_count_is_exact_under_threads(rig: &Rig) -> Result<()> {
    let rivals = rig.rivals(&rig.cache()?)?;
    rivals[0].set_with("k", (), SetOptions::new().num_uses(50))?;
    let reads = race(&rivals, |_, cache| {
        (0..25)
            .map(|_| cache.get::<()>("k"))
            .collect::<Result<Vec<_>>>()
    })?;
    assert_eq!(reads.iter().flatten().flatten().count(), 50);
    Ok(())
}

pub fn each_computation_serves_exactly_its_uses(rig: &Rig) -> Result<()> {
    let (cache, runs) = (rig.builder().num_uses(5).build()?, AtomicUsize::new(0));
    let served = race(&[cache.clone(), cache], |_, cache| {
        Ok([(); 15].map(|()| cache.compute("k", (), || runs.fetch_add(1, Ordering::SeqCst))))
    })?;
    let mut served = served.concat();
    served.sort();
    assert_eq!(
        served,
        Vec::from_iter((0..THREADS * 15).map(|call| call / 5))
    );
    Ok(())
}

pub fn one_reader_gets_the_busy_lock(rig: &Rig) -> Result<()> {
    let rivals = rig.rivals(&rig.cache()?)?;
    for key in 0..10 {
        rivals[0].set_with(key, (), "now")?;
        let reads = race(&rivals, |_, cache| {
            cache.get_with::<()>(key, GetOptions::new().busy_lock("10 min"))
        })?;
        assert_eq!(reads.iter().flatten().count(), THREADS - 1);
    }
    Ok(())
}

pub fn a_reader_never_sees_half_a_write(rig: &Rig) -> Result<()> {
    let rivals = rig.rivals(&rig.cache()?)?;
    rivals[0].set("k", "0".repeat(10_000))?;
    race(&rivals, |thread, cache| {
        for _ in 0..15 {
            cache.set("k", thread.to_string().repeat(10_000 * (thread + 1)))?;
            let read = text(cache, "k")?.expect("the key is never absent");
            let writer = usize::from(read.as_bytes()[0] - b'0');
            assert!(read == writer.to_string().repeat(10_000 * (writer + 1)));
        }
        Ok(())
    })
    .map(drop)
}

/// Rival caches if the driver has leases to keep them in step, and else one cache twice.
fn cooperating(rig: &Rig) -> Result<[Cache; 2]> {
    let cache = rig.cache()?;
    match cache.lease(&Key::new("probe")?.to_bytes(), LeaseToken::random())? {
        Claim::Unsupported => Ok([cache.clone(), cache]),
        _ => rig.rivals(&cache),
    }
}

pub fn callers_of_one_key_share_one_computation(rig: &Rig) -> Result<()> {
    let (arrived, runs) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let values = race(&cooperating(rig)?, |_, cache| {
        arrived.fetch_add(1, Ordering::SeqCst);
        Ok(cache.compute("k", (), || {
            while arrived.load(Ordering::SeqCst) < THREADS {
                std::thread::yield_now();
            }
            runs.fetch_add(1, Ordering::SeqCst) + 1
        }))
    })?;
    assert_eq!(values, [1; THREADS]);
    Ok(())
}

pub fn different_keys_compute_side_by_side(rig: &Rig) -> Result<()> {
    let all_inside = Barrier::new(THREADS);
    let values = race(&cooperating(rig)?, |thread, cache| {
        Ok(cache.compute(thread, (), || {
            all_inside.wait();
            thread
        }))
    })?;
    assert_eq!(values, Vec::from_iter(0..THREADS));
    Ok(())
}

pub fn a_failed_computation_stores_nothing_and_frees_the_key(rig: &Rig) -> Result<()> {
    let [cache, rival] = cooperating(rig)?;
    assert_eq!(
        cache.try_compute("k", (), || Err::<i32, _>("down")),
        Err("down")
    );
    assert!(cache.get_object("k")?.is_none());
    assert_eq!(rival.try_compute("k", (), || Ok::<_, ()>(1)), Ok(1));
    assert_eq!(cache.try_compute("k", (), || Err("not run")), Ok(1));
    Ok(())
}

pub fn a_value_invalidated_while_computed_is_not_stored(rig: &Rig) -> Result<()> {
    let [cache, rival] = cooperating(rig)?;
    let invalidations: [&dyn Fn() -> Result<()>; 5] = [
        &|| cache.remove("k"),
        &|| cache.clear(),
        &|| cache.expire("k"),
        &|| rival.remove("k"),
        &|| rival.clear(),
    ];
    for (number, invalidate) in invalidations.iter().enumerate() {
        assert_eq!(
            cache.try_compute("k", (), || invalidate().map(|()| number))?,
            number
        );
        assert_eq!(
            cache.get::<usize>("k")?,
            None,
            "after invalidation {number}"
        );
    }
    assert_eq!(
        cache.try_compute("k", (), || cache.set("k", 2).map(|()| 1))?,
        1
    );
    assert_eq!(cache.get("k")?, Some(2));
    Ok(())
}
