// These compile unless warnings are denied.
#![deny(warnings)]

use chi::cached;

#[cached(key = "String")]
fn constant_key(_name: &str) {}

#[cached(max_size = 100, controls)]
fn entries_for_bytes() {}

chi::config! {
    defaults { driver = "file", l1_cache { max_size = 10_000 } }
}

#[cached(key = "all", max_size = "100 B")]
fn meant() {}

#[cached(key = (), max_size = 1_000_000)]
fn one_entry(_name: &str) {}

#[cached(key = (id, format!("{name}")), watch = path, controls)]
fn only_in_options(id: u8, (name, _): (&str, u8), path: &str) {}

#[cached(key = id)]
async fn in_nothing(id: u8, unused: u8) {}

fn main() {
    constant_key("");
    entries_for_bytes();
    meant();
    one_entry("");
    only_in_options(0, ("", 0), "");
    drop(in_nothing(0, 0));
}
