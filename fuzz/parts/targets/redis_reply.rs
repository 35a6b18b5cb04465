//! What chi reads in a reply from Redis: errors, redirections, `HELLO` and `CLUSTER SLOTS`.
#![no_main]

#[path = "../../../chi/src/driver/redis/address.rs"]
mod address;
#[path = "../src/base.rs"]
mod base;
#[path = "../src/driver.rs"]
mod driver;
#[path = "../../../chi/src/driver/redis/request.rs"]
mod request;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(reply) = redis::parse_redis_value(input) else {
        return;
    };
    _ = request::hello_says(&reply, "mode", "cluster");
    _ = request::redirected_to(&reply);
    for range in reply.as_sequence().unwrap_or_default() {
        _ = request::slot_range(range);
    }
    let is_error = request::error_code(&reply).is_some();
    assert_eq!(request::accept(reply).is_err(), is_error);
});
