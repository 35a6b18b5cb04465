//! What works with nothing from the host.

use chi::{Cache, Result, SetOptions, cached};

use crate::rig::{RUNS, assert_no_fault};

#[test]
fn a_recursive_function_computes_each_value_once() {
    #[cached]
    fn fibonacci(n: u64) -> u64 {
        RUNS.next();
        if n < 2 {
            n
        } else {
            fibonacci(n - 1) + fibonacci(n - 2)
        }
    }
    assert_eq!(
        (fibonacci(90), RUNS.count()),
        (2_880_067_194_370_816_120, 91)
    );
    assert_no_fault();
}

#[test]
fn limits_discard_the_least_recently_used() {
    #[cached(max_entries = 2)]
    fn few(_key: &str) -> u32 {
        RUNS.next()
    }
    #[cached(max_size = "10 KB", controls)]
    fn small(_key: u32) -> String {
        "x".repeat(1000)
    }
    assert_eq!(["a", "b", "a", "c", "a", "b"].map(few), [1, 2, 1, 3, 1, 4]);
    (0..1000).for_each(|key| drop(small(key)));
    assert!(small_peek(999).is_some() && small_peek(980).is_none());
    assert_no_fault();
}

#[test]
fn uses_are_counted() {
    #[cached(num_uses = 2, expires_in = "never")]
    fn f() -> u32 {
        RUNS.next()
    }
    let served: Vec<_> = (0..1000).map(|_| f()).collect();
    assert_eq!(served, Vec::from_iter((0..1000).map(|call| call / 2 + 1)));
    assert_no_fault();
}

#[test]
fn controls_work() -> Result<()> {
    #[cached(controls)]
    fn f(_key: u8) -> u32 {
        RUNS.next()
    }
    assert_eq!((f(0), f_peek(0), f_refresh(0), f(0)), (1, Some(1), 2, 2));
    f_invalidate(0)?;
    f_prime(1, 99)?;
    assert_eq!((f(0), f(1)), (3, 99));
    f_clear()?;
    assert_eq!(f(1), 4);
    assert_no_fault();
    Ok(())
}

#[test]
fn tags_pass_to_callers() -> Result<()> {
    #[cached(tags = [("user", id)])]
    fn profile(id: u64) -> u32 {
        chi::depend_on_env("LANG");
        RUNS.next()
    }
    #[cached(track)]
    fn page(id: u64) -> u32 {
        profile(id) * 10
    }
    assert_eq!([1, 2, 1].map(page), [10, 20, 10]);
    chi::invalidate_tag(("user", 1))?;
    assert_eq!([1, 2, 1].map(page), [30, 20, 30]);
    assert_no_fault();
    Ok(())
}

#[test]
fn a_cache_is_used_by_hand() -> Result<()> {
    let cache = Cache::builder().max_entries(10).build()?;
    cache.set_with("tagged", 1, SetOptions::new().tag("t"))?;
    cache.set("expired", 2)?;
    assert_eq!(cache.compute("kept", "never", || 3), 3);
    cache.invalidate_tag("t")?;
    cache.expire("expired")?;
    cache.purge()?;
    let found = cache.get_multi::<u32>(["tagged", "expired", "kept"])?;
    assert_eq!(found, [None, None, Some(3)]);
    assert_no_fault();
    Ok(())
}
