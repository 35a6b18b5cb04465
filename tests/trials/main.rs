//! Fault trials: several processes and threads on one cache, while things go wrong around them.
//!
//! `CHI_TRIALS` is the number of times that each fault strikes, and `CHI_SEED` the seed.
//! `scripts/trials` runs them at length.
#![cfg(target_os = "linux")]

mod census;
mod durability;
mod fault;
mod growth;
mod parcel;
mod store;
#[path = "../support/mod.rs"]
mod support;
mod system;
mod trial;
mod worker;
mod workload;

/// A module for each store, with a test for each fault that it is meant to survive while open.
macro_rules! trials {
    ($($(#[$gate:meta])* $module:ident: $store:expr, $faults:tt;)*) => {$(
        $(#[$gate])*
        mod $module {
            use crate::store::Store;

            trials!(@tests $store, $faults);
        }
    )*};
    (@tests $store:expr, all) => {
        trials!(@tests $store, all_but_damage);
        trials!(@test $store, survives_flipped_bytes, FlippedBytes);
        trials!(@test $store, survives_truncation, Truncation);
    };
    (@tests $store:expr, all_but_damage) => {
        trials!(@test $store, survives_kills, Kill);
        trials!(@test $store, survives_a_full_disk, FullDisk);
        trials!(@test $store, survives_lost_permissions, LostPermissions);
        trials!(@test $store, survives_a_deleted_root, DeletedRoot);
        trials!(@test $store, survives_a_jumping_clock, JumpingClock);
    };
    (@test $store:expr, $name:ident, $fault:ident) => {
        #[test]
        fn $name() {
            crate::trial::run($store, crate::fault::Fault::$fault);
        }
    };
}

trials! {
    file: Store::FILE, all;
    file_behind_l1: Store::FILE.behind_l1(), all;
    limited_file: Store::FILE.limited(), all;
    limited_file_behind_l1: Store::FILE.limited().behind_l1(), all;
    mmap: Store::MMAP, all;
    mmap_behind_l1: Store::MMAP.behind_l1(), all;
    shared_mem: Store::SHARED_MEM, all;
    shared_mem_behind_l1: Store::SHARED_MEM.behind_l1(), all;
    #[cfg(feature = "sqlite")]
    sqlite: Store::SQLITE, all;
    #[cfg(feature = "sqlite")]
    limited_sqlite_behind_l1: Store::SQLITE.limited().behind_l1(), all;
    // LMDB trusts its pages. `durability` has the damage that it is meant to survive.
    #[cfg(feature = "lmdb")]
    lmdb: Store::LMDB, all_but_damage;
    #[cfg(feature = "lmdb")]
    limited_lmdb_behind_l1: Store::LMDB.limited().behind_l1(), all_but_damage;
}
