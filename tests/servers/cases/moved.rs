//! The attribute that chi gives for `cached`'s `redis = true`. A UI test holds it to that.
//!
//! It is a program of its own, as its function would fail any other test's `chi::check()`.

#[allow(unused, reason = "it needs only a Redis")]
mod support;

use std::process::Command;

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
