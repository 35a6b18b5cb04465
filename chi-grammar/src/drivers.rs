//! The names of the built-in drivers.

/// The drivers in every build.
pub const DEFAULT: &[&str] = &["memory", "raw_memory", "file", "mmap", "shared_mem", "null"];

/// The drivers behind a cargo feature of the same name.
pub const OPTIONAL: &[&str] = &[
    "redis",
    "memcached",
    "sqlite",
    "postgres",
    "mysql",
    "lmdb",
    "moka",
];

/// The drivers whose store is a server.
pub const SERVERS: &[&str] = &["redis", "memcached", "postgres", "mysql"];

/// CHI's names, where they differ by more than letter case and underscores.
const PERL_NAMES: &[(&str, &str)] = &[
    ("FastMmap", "mmap"),
    ("BerkeleyDB", "lmdb"),
    ("CacheCache", "moka"),
    ("Memcached::Fast", "memcached"),
    ("Memcached::libmemcached", "memcached"),
];

/// Every built-in driver.
pub fn all() -> impl Iterator<Item = &'static str> {
    DEFAULT.iter().chain(OPTIONAL).copied()
}

/// The built-in driver that `name` stands for, in chi's spelling or CHI's.
pub fn builtin(name: &str) -> Option<&'static str> {
    let fold = |text: &str| text.replace('_', "").to_ascii_lowercase();
    let folded = fold(name);
    let mut spellings = all()
        .map(|own| (own, own))
        .chain(PERL_NAMES.iter().copied());
    spellings
        .find(|(spelling, _)| fold(spelling) == folded)
        .map(|(_, driver)| driver)
}

/// Whether `name` is so near a built-in driver's that it is a slip, not a custom driver.
pub fn is_misspelt(name: &str) -> bool {
    let is_one_slip = |driver| strsim::damerau_levenshtein(&name.to_lowercase(), driver) == 1;
    builtin(name).is_none() && all().any(is_one_slip)
}

/// Whether the built-in `driver` keeps values as they are, without encoding them.
pub fn is_in_memory(driver: &str) -> bool {
    matches!(driver, "memory" | "raw_memory")
}

/// The message for an optional `driver` that the build lacks.
pub fn needs_feature(driver: &str) -> String {
    format!("the `{driver}` driver needs chi's cargo feature `{driver}`")
}
