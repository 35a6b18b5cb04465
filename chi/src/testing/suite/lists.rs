//! A driver's hidden methods on lists of keys. Only chi's own drivers have them, so they are not in the macro's list.

use super::rig::{Rig, race};
use crate::driver::{Claim, Driver, Hints, Lease, LeaseToken, Over, Stored, Write};
use crate::{Cache, Error, Result};

const DONE: Option<Stored> = Some(Stored::Done);
const REVOKED: Option<Stored> = Some(Stored::Revoked);

type Values = Vec<Option<Vec<u8>>>;

fn with_driver(rig: &Rig, test: impl FnOnce(&dyn Driver) -> Result<()>) -> Result<()> {
    test(driver_of(&rig.bare().build()?)?)
}

fn driver_of(cache: &Cache) -> Result<&dyn Driver> {
    (cache.driver()?).ok_or_else(|| Error::unsupported("the store is memory"))
}

fn keys(count: usize) -> Vec<Vec<u8>> {
    Vec::from_iter((0..count).map(|n| format!("key '\\?\0{n}").into_bytes()))
}

fn slices(keys: &[Vec<u8>]) -> Vec<&[u8]> {
    keys.iter().map(Vec::as_slice).collect()
}

fn new_leases<'a>(keys: &[&'a [u8]]) -> Vec<Lease<'a>> {
    Vec::from_iter(keys.iter().map(|&key| (key, LeaseToken::random())))
}

fn ask(driver: &dyn Driver, leases: &[Lease]) -> Result<(Vec<Claim>, Values)> {
    let answers = driver.lease_and_fetch(leases).into_iter();
    answers.map(|(claim, found)| Ok((claim?, found?))).collect()
}

fn granted(claims: &[Claim]) -> Vec<bool> {
    Vec::from_iter(claims.iter().map(|it| matches!(it, Claim::Granted(_))))
}

fn are_free(driver: &dyn Driver, keys: &[&[u8]]) -> Result<Vec<bool>> {
    let leases = new_leases(keys);
    let (claims, _) = ask(driver, &leases)?;
    driver.release_many(&leases);
    Ok(granted(&claims))
}

fn write<'a>(key: &'a [u8], value: &'a [u8], over: &'a Over) -> Write<'a> {
    let hints = Hints::default();
    Write {
        key,
        value,
        rest: &[],
        hints,
        over,
    }
}

fn leased<'a>((key, token): Lease<'a>, value: &'a [u8], over: &'a Over) -> Write<'a> {
    let mut write = write(key, value, over);
    write.hints.lease = Some(token);
    write
}

fn store_if(driver: &dyn Driver, writes: &[Write]) -> Result<Vec<Option<Stored>>> {
    driver.store_if(writes).into_iter().collect()
}

fn values<const N: usize>(values: [Option<&[u8]>; N]) -> Values {
    values.map(|it| it.map(<[u8]>::to_vec)).into()
}

pub fn a_write_happens_only_over_what_it_expects(rig: &Rig) -> Result<()> {
    let long = [7; 2 * Over::LEN];
    let found = [
        None,
        Some(&[][..]),
        Some(&long[..5]),
        Some(&long[..Over::LEN]),
        Some(&long),
    ];
    let overs = Vec::from_iter(found.map(Over::entry).into_iter().chain([Over::Anything]));
    let cases = Vec::from_iter(
        found
            .iter()
            .flat_map(|&it| overs.iter().map(move |over| (it, over))),
    );
    let keys = keys(cases.len());
    with_driver(rig, |driver| {
        let mut writes = Vec::new();
        for (key, &(found, over)) in keys.iter().zip(&cases) {
            found
                .map(|it| driver.store(key, it, &Hints::default()))
                .transpose()?;
            writes.push(write(key, b"new", over));
        }
        let answers = store_if(driver, &writes)?.into_iter();
        let after = driver.fetch_many(&slices(&keys))?;
        for ((answer, after), &(found, over)) in answers.zip(after).zip(&cases) {
            let expected = match over.admits(found) {
                true => (DONE, Some(&b"new"[..])),
                false => (None, found),
            };
            assert_eq!((answer, after.as_deref()), expected, "{over:?} {found:?}");
        }
        Ok(())
    })
}

pub fn each_key_is_leased_or_busy_and_is_read_either_way(rig: &Rig) -> Result<()> {
    let keys = keys(4);
    let keys = slices(&keys);
    with_driver(rig, |driver| {
        let hints = Hints::default();
        driver.store_many(&[(keys[0], b"0", hints), (keys[2], b"2", hints)])?;
        let _rivals = ask(driver, &new_leases(&keys[..2]))?;
        let leases = new_leases(&keys);
        let (claims, found) = ask(driver, &leases)?;
        assert_eq!(granted(&claims), [false, false, true, true]);
        assert_eq!(found, values([Some(b"0"), None, Some(b"2"), None]));
        assert_eq!(driver.fetch_many(&keys)?, found);

        driver.release_many(&leases[..3]);
        assert_eq!(are_free(driver, &keys)?, [false, false, true, false]);
        drop(claims);
        assert_eq!(are_free(driver, &keys)?, [false, false, true, true]);
        Ok(())
    })
}

pub fn only_a_write_that_is_done_ends_its_lease(rig: &Rig) -> Result<()> {
    let keys = keys(5);
    let keys = slices(&keys);
    with_driver(rig, |driver| {
        driver.store(keys[1], b"old", &Hints::default())?;
        let leases = new_leases(&keys);
        let (claims, _) = ask(driver, &leases)?;
        driver.store(keys[2], b"between", &Hints::default())?;
        driver.remove_many(&keys[3..])?;
        let _successor = driver.lease(keys[4], LeaseToken::random())?;

        let (nothing, old) = (&Over::Nothing, &Over::entry(Some(b"old")));
        let writes = leases.iter().zip([nothing, old, nothing, nothing, nothing]);
        let writes = Vec::from_iter(writes.map(|(&lease, over)| leased(lease, b"new", over)));
        assert_eq!(
            store_if(driver, &writes)?,
            [DONE, DONE, None, REVOKED, REVOKED]
        );
        let expected = values([Some(b"new"), Some(b"new"), Some(b"between"), None, None]);
        assert_eq!(driver.fetch_many(&keys)?, expected);
        assert_eq!(are_free(driver, &keys)?, [true, true, false, true, false]);

        let between = Over::entry(Some(b"between"));
        assert_eq!(
            store_if(driver, &[leased(leases[2], b"new", &between)])?,
            [DONE]
        );
        let (later, _) = ask(driver, &new_leases(&keys))?;
        drop(claims);
        assert_eq!(granted(&later), [true, true, true, true, false]);
        assert_eq!(are_free(driver, &keys)?, [false; 5]);
        Ok(())
    })
}

pub fn a_public_store_leaves_its_lease_standing(rig: &Rig) -> Result<()> {
    with_driver(rig, |driver| {
        let (key, token) = (&b"key"[..], LeaseToken::random());
        let _claim = driver.lease(key, token)?;
        let Write { hints, .. } = leased((key, token), b"", &Over::Anything);
        for value in [b"1", b"2"] {
            assert_eq!(driver.store(key, value, &hints)?, Stored::Done);
        }
        assert_eq!(are_free(driver, &[key])?, [false]);
        Ok(())
    })
}

pub fn a_clear_revokes_the_leases_of_a_list(rig: &Rig) -> Result<()> {
    let keys = keys(20);
    let keys = slices(&keys);
    with_driver(rig, |driver| {
        for prefix in [&b""[..], b"key"] {
            let leases = new_leases(&keys);
            let (claims, _) = ask(driver, &leases)?;
            assert_eq!(granted(&claims), [true; 20]);
            driver.clear(prefix)?;
            let writes =
                Vec::from_iter(leases.iter().map(|&it| leased(it, b"new", &Over::Nothing)));
            assert_eq!(store_if(driver, &writes)?, [REVOKED; 20]);
            assert_eq!(driver.fetch_many(&keys)?, [const { None }; 20]);
            assert_eq!(are_free(driver, &keys)?, [true; 20]);
        }
        Ok(())
    })
}

pub fn one_of_two_rival_writes_wins_each_key(rig: &Rig) -> Result<()> {
    let keys = keys(300);
    let keys = slices(&keys);
    with_driver(rig, |driver| {
        let race = |value: &[u8], keys: Vec<&[u8]>| {
            let writes = Vec::from_iter(keys.iter().map(|key| write(key, value, &Over::Nothing)));
            store_if(driver, &writes)
        };
        let (first, second) = std::thread::scope(|scope| {
            let second = scope.spawn(|| race(b"2", keys.iter().rev().copied().collect()));
            (race(b"1", keys.clone()), second.join().expect("no panic"))
        });
        let answers = first?.into_iter().zip(second?.into_iter().rev());
        for (answers, value) in answers.zip(driver.fetch_many(&keys)?) {
            let first_won = value.as_deref() == Some(b"1");
            assert_eq!(
                answers,
                if first_won {
                    (DONE, None)
                } else {
                    (None, DONE)
                }
            );
        }
        Ok(())
    })
}

/// The threads name the same keys in different orders, as would lock rows in a circle.
pub fn overlapping_lists_fail_no_call(rig: &Rig) -> Result<()> {
    let (keys, cache) = (keys(600), rig.bare().build()?);
    let rounds = |thread: usize, cache: &Cache| {
        let (driver, mut keys) = (driver_of(cache)?, slices(&keys));
        for round in 0..6 {
            keys.reverse();
            keys.rotate_left(70 * thread + round);
            let leases = new_leases(&keys[..400]);
            let (claims, found) = ask(driver, &leases)?;
            let overs = Vec::from_iter(found.iter().map(|it| Over::entry(it.as_deref())));
            let won = (leases.iter().zip(&overs).zip(granted(&claims))).filter(|it| it.1);
            let writes = won.map(|((&lease, over), _)| leased(lease, b"new", over));
            store_if(driver, &Vec::from_iter(writes.step_by(2)))?;
            driver.release_many(&leases);
            driver.remove_many(&keys[300..])?;
        }
        Ok(())
    };
    race(&rig.rivals(&cache)?, rounds)?;
    assert_eq!(are_free(driver_of(&cache)?, &slices(&keys))?, [true; 600]);
    Ok(())
}

/// The requests, and the replies, are more than a socket's buffers hold.
pub fn a_long_list_of_long_values_comes_back_whole(rig: &Rig) -> Result<()> {
    let keys = keys(2500);
    let stored = Vec::from_iter(keys.iter().map(|key| key.repeat(300)));
    let keys = slices(&keys);
    with_driver(rig, |driver| {
        let leases = new_leases(&keys);
        let (claims, _) = ask(driver, &leases)?;
        assert_eq!(granted(&claims), [true; 2500]);
        let writes =
            (leases.iter().zip(&stored)).map(|(&it, value)| leased(it, value, &Over::Nothing));
        assert_eq!(store_if(driver, &Vec::from_iter(writes))?, [DONE; 2500]);
        assert!(driver.fetch_many(&keys)?.iter().flatten().eq(&stored));
        driver.remove_many(&keys)?;
        assert!(driver.fetch_many(&keys)?.iter().all(Option::is_none));
        Ok(())
    })
}

/// The store must take no value of 9 MB.
pub fn a_value_that_is_too_large_spoils_no_other_write(rig: &Rig) -> Result<()> {
    let keys = keys(3);
    let keys = slices(&keys);
    with_driver(rig, |driver| {
        driver.store(keys[1], b"old", &Hints::default())?;
        let leases = new_leases(&keys);
        let _claims = ask(driver, &leases)?;
        let (large, old) = (vec![1; 9 << 20], Over::entry(Some(b"old")));
        let writes = [
            leased(leases[0], b"0", &Over::Nothing),
            leased(leases[1], &large, &old),
            leased(leases[2], b"2", &Over::Nothing),
        ];
        assert_eq!(
            store_if(driver, &writes)?,
            [DONE, Some(Stored::TooLarge), DONE]
        );
        assert_eq!(
            driver.fetch_many(&keys)?,
            values([Some(b"0"), None, Some(b"2")])
        );
        assert_eq!(
            store_if(driver, &[leased(leases[1], b"1", &Over::Nothing)])?,
            [DONE]
        );
        Ok(())
    })
}

/// Takes `count` absent keys through the steps of a batch, and has `after` told of each. The keys are left absent.
pub fn step_through(
    cache: &Cache,
    count: usize,
    value: &[u8],
    mut after: impl FnMut(&'static str),
) -> Result<()> {
    let (driver, keys) = (driver_of(cache)?, keys(count));
    let keys = slices(&keys);
    assert!(driver.fetch_many(&keys)?.iter().all(Option::is_none));
    after("miss");
    let leases = new_leases(&keys);
    let (claims, _) = ask(driver, &leases)?;
    assert!(!claims.iter().any(|it| matches!(it, Claim::Busy)));
    after("lease");
    let write = |(&lease, claim): (&_, &Claim)| match claim {
        Claim::Granted(_) => leased(lease, value, &Over::Nothing),
        _ => write(lease.0, value, &Over::Nothing),
    };
    let writes = Vec::from_iter(leases.iter().zip(&claims).map(write));
    assert!(store_if(driver, &writes)?.iter().all(|it| *it == DONE));
    drop(claims);
    after("store");
    assert!((driver.fetch_many(&keys)?.iter()).all(|it| it.as_deref() == Some(value)));
    after("hit");
    let leases = new_leases(&keys);
    let claims = ask(driver, &leases)?;
    driver.release_many(&leases);
    drop(claims);
    after("lease and release");
    driver.remove_many(&keys)?;
    after("remove");
    Ok(())
}

/// How many of the first `count` keys of [`step_through`] have a lease.
pub fn count_leased(cache: &Cache, count: usize) -> Result<usize> {
    let are_free = are_free(driver_of(cache)?, &slices(&keys(count)))?;
    Ok(are_free.into_iter().filter(|is_free| !is_free).count())
}
