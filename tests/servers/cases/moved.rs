//! Short programs on Redis. The first has the attribute that chi gives for `cached`'s `redis = true`, and a UI
//! test holds it to that.
//!
//! They are a program of their own, as their functions would fail any other test's `chi::check()`.

#[allow(unused, reason = "it needs only a Redis")]
mod support;

use std::process::Command;
use std::sync::Barrier;

use chi::cached;

use crate::support::Store;

const VARIABLE: &str = "CACHED_REDIS_CONNECTION_STRING";

#[cached(driver = "redis", url = std::env::var("CACHED_REDIS_CONNECTION_STRING")?, expires_in = "1m", ns = "moved")]
fn first_caller() -> Result<u32, String> {
    Ok(std::process::id())
}

#[test]
fn a_function_moved_from_cached_finds_its_redis() {
    if std::env::var_os(VARIABLE).is_some() {
        return println!("\ncomputed by {:?}", first_caller());
    }
    let store = Store::redis();
    let call = || {
        let output = Command::new(std::env::current_exe().unwrap())
            .args([
                std::thread::current().name().unwrap(),
                "--exact",
                "--nocapture",
            ])
            .env(VARIABLE, &store.address)
            .stderr(std::process::Stdio::inherit())
            .output();
        let printed = String::from_utf8(output.unwrap().stdout).unwrap();
        let answer = printed
            .lines()
            .find(|line| line.starts_with("computed by Ok"));
        answer.unwrap().to_owned()
    };
    assert_eq!(call(), call());
}

#[test]
fn a_program_that_ends_gives_up_the_lease_of_its_refresh() {
    static IS_REFRESHING: Barrier = Barrier::new(2);
    #[cached(driver = "redis", url = std::env::var(VARIABLE)?, expires_in = "1 hour", stale_while_revalidate = "1 hour", key = (), controls)]
    fn latest(is_endless: bool) {
        // Nobody comes to the second meeting.
        is_endless.then(|| (IS_REFRESHING.wait(), IS_REFRESHING.wait()));
    }
    if std::env::var_os(VARIABLE).is_some() {
        latest(false);
        latest_cache()
            .expire(&latest_cache().get_keys().unwrap()[0])
            .unwrap();
        latest(true);
        IS_REFRESHING.wait();
        return;
    }
    let store = Store::redis();
    let mut program = Command::new(std::env::current_exe().unwrap());
    program.args([std::thread::current().name().unwrap(), "--exact"]);
    support::run(program.env(VARIABLE, &store.address));
    assert_eq!(
        store.servers[0].redis_cli("dbsize").trim(),
        "1",
        "only the entry is left"
    );
}
