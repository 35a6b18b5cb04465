//! A Redis URL. With no TLS feature, no file that it names is read.
#![no_main]

#[path = "../../../chi/src/driver/redis/address.rs"]
mod address;
#[path = "../src/base.rs"]
mod base;
#[path = "../src/driver.rs"]
mod driver;
#[path = "../src/urls.rs"]
mod urls;

use address::{Address, SCHEMES};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    urls::check(input, SCHEMES, "sentinel_password", |url| {
        let Address { first, watch, .. } = Address::parse(url)?;
        let logins = watch.iter().map(|watch| &watch.login);
        let logins = logins.chain([first.redis_settings()]);
        Ok(Vec::from_iter(
            logins.flat_map(|login| login.password().map(str::to_owned)),
        ))
    });
});
