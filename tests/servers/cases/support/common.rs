//! What the tests and their worker processes both need.

use chi::{Cache, CacheBuilder};

/// A cache on the store at `address`, with a timeout that a busy machine does not reach.
pub(crate) fn builder(driver: &str, address: &str) -> CacheBuilder {
    options(driver, address).namespace("test")
}

/// The same with no namespace, for a section of a configuration.
pub(crate) fn options(driver: &str, address: &str) -> CacheBuilder {
    let builder = Cache::builder().driver(driver);
    match driver {
        "moka" => builder,
        "file" | "mmap" | "shared_mem" | "sqlite" | "lmdb" => builder.root_dir(address),
        "memcached" => builder
            .servers(address.split(',').collect::<Vec<_>>())
            .timeout("20 s"),
        _ => builder.url(address).timeout("20 s"),
    }
}

/// Bytes that do not compress.
pub(crate) fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}
