//! Every way for an entry to expire.

use std::time::Duration;

use super::rig::{Rig, forget_copies, held, race, text};
use crate::{Entry, ExpiryPolicy, GetOptions, Key, Lifespan, Result, SetOptions};

pub fn an_entry_expires_on_the_dot(rig: &Rig) -> Result<()> {
    let cache = rig.builder().expires_in("250 ms").build()?;
    cache.set("k", 1)?;
    forget_copies(&cache)?;
    rig.clock().advance(Duration::from_millis(249));
    assert_eq!(cache.get("k")?, Some(1));
    rig.clock().advance(Duration::from_millis(1));
    assert_eq!(cache.get::<i32>("k")?, None);
    assert_eq!(cache.stats().expired_misses, 1);
    Ok(())
}

pub fn an_entry_may_have_its_own_lifetime(rig: &Rig) -> Result<()> {
    let cache = rig
        .builder()
        .expires_in("10 min")
        .expires_on_backend(true)
        .build()?;
    cache.set("usual", 1)?;
    cache.set_with("dated", 2, SetOptions::new().expires_at(rig.minute(30)))?;
    cache.set_with("months", 3, "3 months")?;
    cache.set_with("centuries", 4, "300 years")?;
    cache.set_with("endless", 5, Duration::MAX)?;
    cache.set_with("stillborn", 6, "now")?;
    forget_copies(&cache)?;
    assert_eq!(cache.get_expires_at("dated")?, Some(rig.minute(30)));
    assert_eq!(cache.get_expires_at("endless")?, None);
    rig.go_to(10);
    assert_eq!(
        cache.get_multi([
            "usual",
            "dated",
            "months",
            "centuries",
            "endless",
            "stillborn"
        ])?,
        [None, Some(2), Some(3), Some(4), Some(5), None]
    );
    Ok(())
}

pub fn an_expired_entry_can_still_be_inspected(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    cache.set_with("k", "old", "10 min")?;
    assert_eq!(cache.get_stale::<String>("k")?, None);
    rig.go_to(15);
    assert_eq!(text(&cache, "k")?, None);
    assert!(cache.exists_and_is_expired("k")? && !cache.is_valid("k")?);
    assert_eq!(cache.get_stale::<String>("k")?.as_deref(), Some("old"));
    assert_eq!(cache.get_created_at("k")?, Some(rig.minute(0)));
    let entry = cache.get_object("k")?.expect("the entry stays");
    assert_eq!(
        (entry.is_expired(), entry.expires_at()),
        (true, Some(rig.minute(10)))
    );
    Ok(())
}

pub fn expire_keeps_the_value_and_creates_nothing(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    cache.set("k", 1)?;
    cache.expire("k")?;
    cache.expire("absent")?;
    assert_eq!(cache.get::<i32>("k")?, None);
    assert_eq!(cache.get_stale("k")?, Some(1));
    assert_eq!(held(&cache, ["k", "absent"])?, ["k"]);
    Ok(())
}

pub fn expire_if_judges_one_read(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    let young = || GetOptions::new().expire_if(|entry| entry.age().as_secs() >= 60);
    cache.set("k", 1)?;
    assert_eq!(cache.get_with("k", young())?, Some(1));
    rig.go_to(1);
    assert_eq!(cache.get_with::<i32>("k", young())?, None);
    assert_eq!(cache.get("k")?, Some(1));
    assert_eq!(cache.compute("k", young(), || 2), 2);
    Ok(())
}

pub fn a_busy_lock_serves_the_old_value_for_a_while(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    let get = || cache.get_with::<i32>("k", GetOptions::new().busy_lock("5 min"));
    cache.set_with("k", 1, "10 min")?;
    rig.go_to(10);
    assert_eq!([get()?, get()?, cache.get("k")?], [None, Some(1), Some(1)]);
    rig.go_to(15);
    assert_eq!([get()?, get()?], [None, Some(1)]);
    cache.set("k", 2)?;
    assert_eq!(get()?, Some(2));
    Ok(())
}

pub fn variance_expires_some_reads_early(rig: &Rig) -> Result<()> {
    let cache = rig
        .builder()
        .expires_in("20 min")
        .expires_variance(0.5)
        .build()?;
    cache.set("k", 1)?;
    let hits_at = |minute| {
        rig.go_to(minute);
        Ok::<_, crate::Error>(cache.get_multi::<i32>(["k"; 60])?.iter().flatten().count())
    };
    assert_eq!(hits_at(9)?, 60);
    assert!((1..60).contains(&hits_at(15)?));
    assert_eq!(hits_at(20)?, 0);
    Ok(())
}

pub fn reads_keep_an_idle_entry_alive_within_its_lifetime(rig: &Rig) -> Result<()> {
    let cache = rig
        .builder()
        .expires_idle("10 min")
        .expires_in("25 min")
        .build()?;
    cache.set_multi([("read", 1), ("unread", 2)], ())?;
    for minute in [9, 18, 24] {
        rig.go_to(minute);
        assert_eq!(cache.get("read")?, Some(1), "at minute {minute}");
        assert_eq!(cache.is_valid("unread")?, minute < 10);
    }
    rig.go_to(25);
    assert_eq!(cache.get::<i32>("read")?, None);
    Ok(())
}

pub fn uses_or_time_whichever_runs_out_first(rig: &Rig) -> Result<()> {
    let cache = rig.builder().num_uses(3).lifetime("10 min").build()?;
    let mut runs = 0;
    let mut call = || {
        cache.compute("k", (), || {
            runs += 1;
            runs
        })
    };
    assert_eq!([(); 7].map(|()| call()), [1, 1, 1, 2, 2, 2, 3]);
    rig.go_to(10);
    assert_eq!([(); 4].map(|()| call()), [4, 4, 4, 5]);
    Ok(())
}

pub fn inspecting_spends_no_use(rig: &Rig) -> Result<()> {
    let cache = rig.cache()?;
    cache.set_with("k", 1, SetOptions::new().num_uses(70_000))?;
    assert!(cache.is_valid("k")? && !cache.add("k", 2, ())?);
    assert_eq!(cache.get("k")?, Some(1));
    assert_eq!(
        cache.get_object("k")?.and_then(|entry| entry.uses_left()),
        Some(69_999)
    );
    Ok(())
}

/// Ten minutes to start with and five more for each hit, and no negative numbers.
struct Earned;

impl ExpiryPolicy for Earned {
    fn on_store(&self, _: &Key, life: &mut Lifespan) {
        life.set_expires_in(Duration::from_secs(600));
    }

    fn is_fresh(&self, entry: &Entry) -> bool {
        entry.value::<i32>().is_ok_and(|value| value >= 0)
    }

    fn on_use(&self, _: &Key, life: &mut Lifespan) {
        life.set_expires_at(life.expires_at().map(|at| at + Duration::from_secs(300)));
    }
}

pub fn a_policy_of_the_users_own_decides(rig: &Rig) -> Result<()> {
    let cache = rig.builder().policy(Earned).build()?;
    cache.set_multi([("good", 1), ("bad", -1)], ())?;
    assert_eq!(
        cache.get_multi(["good", "bad", "good"])?,
        [Some(1), None, Some(1)]
    );
    assert_eq!(cache.get_expires_at("good")?, Some(rig.minute(20)));
    rig.go_to(20);
    assert_eq!(cache.get::<i32>("good")?, None);
    Ok(())
}

/// A text serves a hit for each of the bytes that it was stored with.
struct OncePerByte;

impl ExpiryPolicy for OncePerByte {
    fn on_store_entry(&self, entry: &Entry, life: &mut Lifespan) {
        life.set_data(entry.value::<String>().map_or(0, |text| text.len()));
    }

    fn is_fresh(&self, entry: &Entry) -> bool {
        entry.policy_data::<usize>().is_some_and(|left| left > 0)
    }

    fn on_use(&self, _: &Key, life: &mut Lifespan) {
        life.set_data(life.data::<usize>().unwrap_or(0).saturating_sub(1));
    }
}

pub fn a_policys_data_stays_with_its_value(rig: &Rig) -> Result<()> {
    let cache = rig.builder().policy(OncePerByte).build()?;
    let left = || -> Result<_> { Ok(cache.get_object("k")?.and_then(|it| it.policy_data())) };
    for options in [SetOptions::new(), SetOptions::new().tag("t")] {
        cache.set_with("k", "abc", options)?;
        assert_eq!(text(&cache, "k")?.as_deref(), Some("abc"));
        assert!(cache.append("k", "def")?);
        assert_eq!(left()?, Some(2));
        forget_copies(&cache)?;
        assert_eq!(text(&cache, "k")?.as_deref(), Some("abcdef"));
        assert_eq!(text(&cache, "k")?.as_deref(), Some("abcdef"));
        assert_eq!((text(&cache, "k")?, left()?), (None, Some(0)));
    }
    assert!(cache.add("k", "wxyz", SetOptions::new().tag("t"))?);
    assert!(text(&cache, "k")?.is_some());
    cache.invalidate_tag("t")?;
    assert_eq!(text(&cache, "k")?, None);
    cache.expire("k")?;
    assert_eq!(left()?, Some(3));
    Ok(())
}

pub fn a_count_in_a_policys_data_is_exact_under_threads(rig: &Rig) -> Result<()> {
    let rivals = rig.rivals(&rig.builder().policy(OncePerByte).build()?)?;
    rivals[0].set("k", "x".repeat(50))?;
    let reads = race(&rivals, |_, cache| {
        (0..25)
            .map(|_| text(cache, "k"))
            .collect::<Result<Vec<_>>>()
    })?;
    assert_eq!(reads.iter().flatten().flatten().count(), 50);
    Ok(())
}

pub fn auto_remove_stale_removes_what_a_read_finds_expired(rig: &Rig) -> Result<()> {
    let cache = rig.builder().auto_remove_stale(true).build()?;
    cache.set_with("k", 1, "10 min")?;
    rig.go_to(10);
    assert_eq!(cache.get::<i32>("k")?, None);
    assert!(cache.get_object("k")?.is_none());
    Ok(())
}

pub fn keys_that_never_come_back_do_not_pile_up(rig: &Rig) -> Result<()> {
    const KEYS: u64 = 600;
    let cache = rig
        .builder()
        .auto_remove_stale(true)
        .expires_in("10 min")
        .build()?;
    cache.set_with("lasting", 0, "never")?;
    for key in 0..KEYS {
        rig.go_to(key);
        cache.set(key, 0)?;
    }
    if !rig.subject.has_own_clock {
        let left = held(&cache, 0..KEYS)?.len() as u64;
        assert!(left < KEYS / 2, "{left} of {KEYS} entries are left");
    }
    assert_eq!(
        cache.get_multi::<i32>(0..KEYS)?.iter().flatten().count(),
        10
    );
    assert!(cache.is_valid("lasting")?);
    Ok(())
}

pub fn expires_on_backend_leaves_a_window_for_stale_reads(rig: &Rig) -> Result<()> {
    let cache = rig
        .builder()
        .expires_in("10 min")
        .expires_on_backend(2)
        .build()?;
    cache.set("k", 1)?;
    rig.go_to(19);
    cache.set_multi((0..20).map(|key| (key, 0)), ())?;
    assert_eq!(cache.get::<i32>("k")?, None);
    assert_eq!(cache.get_stale("k")?, Some(1));
    Ok(())
}
