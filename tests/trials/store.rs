//! The stores on trial.

use std::path::Path;

use chi::{Cache, CacheBuilder};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Store {
    pub driver: &'static str,
    is_limited: bool,
    has_l1: bool,
}

impl Store {
    pub const FILE: Self = Self::of("file");
    pub const MMAP: Self = Self::of("mmap");
    pub const SHARED_MEM: Self = Self::of("shared_mem");
    pub const SQLITE: Self = Self::of("sqlite");
    pub const LMDB: Self = Self::of("lmdb");

    /// Fewer than the workload has keys, so that a limited store is always discarding.
    pub const MAX_ENTRIES: u64 = 40;

    const fn of(driver: &'static str) -> Self {
        Self {
            driver,
            is_limited: false,
            has_l1: false,
        }
    }

    /// Each driver in this build whose entries outlive the process.
    pub fn persistent() -> impl Iterator<Item = Self> {
        [Self::FILE, Self::MMAP, Self::SHARED_MEM]
            .into_iter()
            .chain(cfg!(feature = "sqlite").then_some(Self::SQLITE))
            .chain(cfg!(feature = "lmdb").then_some(Self::LMDB))
    }

    pub fn named(driver: &str) -> Self {
        Self::persistent()
            .find(|store| store.driver == driver)
            .unwrap()
    }

    pub const fn limited(self) -> Self {
        Self {
            is_limited: true,
            ..self
        }
    }

    pub const fn behind_l1(self) -> Self {
        Self {
            has_l1: true,
            ..self
        }
    }

    pub fn is_mapped(self) -> bool {
        matches!(self.driver, "mmap" | "shared_mem")
    }

    /// Whether a C library, and not chi, reads and writes the files.
    pub fn is_a_database(self) -> bool {
        matches!(self.driver, "sqlite" | "lmdb")
    }

    pub fn at(self, root: &Path) -> CacheBuilder {
        let mut builder = Cache::builder().driver(self.driver).root_dir(root);
        if self.is_mapped() {
            // Small enough to fill up, and for damage to meet entries.
            builder = builder.buckets(2).bucket_size("32k");
        }
        if self.is_limited {
            builder = builder.max_entries(Self::MAX_ENTRIES).max_size("48k");
        }
        if self.has_l1 {
            builder = builder.l1_cache(Cache::builder().driver("memory").max_entries(8));
        }
        builder
    }
}
