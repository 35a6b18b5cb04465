//! Options take the types that a program has at hand.

use std::num::NonZeroUsize;
use std::panic::catch_unwind;
use std::sync::{Arc, LazyLock};

use chi::{Candidate, Config, DiscardPolicy, ExpiryPolicy, Key, Lifespan, ManualClock};
use chi::{Result, SetOptions};

use crate::helpers::{assert_refused, file, keys, memory, secs};

#[test]
fn numbers_come_in_any_of_the_usual_types() -> Result<()> {
    let cache = memory()
        .expires_variance(0.7_f32)
        .expires_in(1.5_f32)
        .max_size_reduction_factor(1)
        .max_entries(NonZeroUsize::MIN)
        .build()?;
    assert_eq!(cache.expires_variance(), 0.7);
    assert_eq!(cache.expires_in(), Some(secs(3) / 2));
    assert_eq!(cache.max_entries(), Some(1));
    assert_refused(cache.set_expires_variance(2), "from 0 to 1");
    Ok(())
}

#[test]
fn arithmetic_in_the_attribute_may_exceed_an_i32() {
    #[chi::cached(max_size = 4 * 1024 * (1 << 20), expires_variance = 1, controls)]
    fn roomy() -> u8 {
        1
    }

    assert_eq!((roomy(), roomy_cache().max_size()), (1, Some(4 << 30)));
    assert_eq!(roomy_cache().expires_variance(), 1.0);
}

#[test]
fn a_file_mode_may_be_octal_text() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let cache = file(&folder).file_mode("0660").build()?;
    assert_eq!(cache.file_mode(), Some(0o660));
    Ok(())
}

#[test]
fn the_options_of_a_call_may_be_borrowed() -> Result<()> {
    let (cache, once) = (memory().build()?, SetOptions::new().num_uses(1));
    for span in &["now", "0 s"] {
        cache.set_with("expired", 1, span)?;
        cache.set_with("once", 1, &once)?;
        let found = cache.get_multi(["expired", "once", "once"])?;
        assert_eq!(found, [None, Some(1), None]);
    }
    Ok(())
}

#[test]
fn clocks_and_policies_may_be_shared_boxed_or_static() -> Result<()> {
    struct Minute;

    impl ExpiryPolicy for Minute {
        fn on_store(&self, _: &Key, life: &mut Lifespan) {
            life.set_expires_in(secs(60));
        }
    }

    struct LargestFirst;

    impl DiscardPolicy for LargestFirst {
        fn rank(&self, entry: &Candidate) -> u64 {
            u64::MAX - entry.size
        }
    }

    static CLOCK: LazyLock<ManualClock> = LazyLock::new(ManualClock::new);
    let policy: Box<dyn ExpiryPolicy> = Box::new(Minute);
    let builder = memory().clock(&*CLOCK).policy(policy).max_entries(2);
    let cache = builder.discard_policy(Arc::new(LargestFirst)).build()?;

    cache.set_multi([("a", "short"), ("b", "a longer one"), ("c", "")], ())?;
    assert_eq!(keys(&cache), ["a", "c"]);
    CLOCK.advance(secs(60));
    assert!(cache.exists_and_is_expired("a")?);
    Ok(())
}

#[test]
fn a_cache_crosses_catch_unwind_and_outlives_the_panic() -> Result<()> {
    let config = Config::new();
    let cache = catch_unwind(|| config.cache("unwound")).unwrap()?;
    assert!(
        catch_unwind(|| cache.compute("k", (), || -> u8 { panic!("in the closure") })).is_err()
    );
    assert_eq!(cache.compute("k", (), || 1_u8), 1);
    Ok(())
}
