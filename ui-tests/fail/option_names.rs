use chi::cached;

#[cached(expire_in = "1 min")]
fn misspelt() {}

#[cached(expiry = 60)]
fn from_another_library() {}

#[cached(expires_in = 1, lifetime = 2)]
fn twice() {}

#[cached(expires_in)]
fn no_value() {}

#[cached("reports")]
fn no_name() {}

#[cached(ns = "a" driver = "file")]
fn no_comma() {}

#[cached(skip = "n")]
fn skip_as_text(_n: u8) {}

#[cached(l1_cache = "memory")]
fn subcache_as_text() {}

#[cached(controls = true)]
fn controls_as_flag() {}

#[cached(controls(peek))]
fn controls_as_list() {}

#[cached(secret = "token")]
fn secret_as_text(_token: &str) {}

#[cached(secret(tokn))]
fn secret_misspelt(_id: u8, token: &str) -> usize {
    token.len()
}

fn main() {
    // The functions are still there, so their callers get no errors.
    misspelt();
}
