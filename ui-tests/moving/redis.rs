use chi::cached;

#[cached(redis = true, ttl_secs = 60, cache_prefix_block = { "moved" }, map_error = |e| e.to_string())]
fn shared() -> Result<u8, String> {
    Ok(1)
}

fn main() {}
