//! Stores in one file that outlives the process.

use anyhow::Result;
use cached::{RedbCache, RedbCacheError};
use heed::byteorder::NativeEndian;
use heed::types::{Str, U64};

use crate::race::{Case, Entrant, HOT_KEYS, Hits};
use crate::scratch::folder;
use crate::work::text;

pub const CASES: &[Case] = &[Case {
    name: "mmap/hit",
    title: "`mmap` hit, 1 KB",
    is_main: true,
    entrants: hit,
}];

fn hit() -> Result<Vec<Entrant>> {
    #[chi::cached(driver = "mmap", root_dir = folder("mmap")?)]
    fn ours(key: u64) -> String {
        text(key)
    }
    #[cached::concurrent_cached(ty = "RedbCache<u64, String>", create = "{ redb() }")]
    fn theirs(key: u64) -> Result<String, RedbCacheError> {
        Ok(text(key))
    }
    let hits = Hits::of(text);
    Ok(vec![
        hits.by("chi", ours)?,
        hits.by("`cached`'s disk store", |key| {
            theirs(key).expect("redb works")
        })?,
        hits.by("LMDB, no checksum or expiry", lmdb()?)?,
    ])
}

/// Without an fsync on each write, which only shortens the warm-up.
fn redb() -> RedbCache<u64, String> {
    let folder = folder("redb").expect("the scratch folder is writable");
    let builder = RedbCache::builder("hit").disk_dir(folder).durable(false);
    builder.build().expect("redb opens")
}

/// One read transaction a call, and a copy of the value.
fn lmdb() -> Result<impl Fn(u64) -> String> {
    let mut options = heed::EnvOpenOptions::new();
    // SAFETY: nothing else opens or changes the files in this folder.
    let environment = unsafe { options.map_size(64 << 20).open(folder("lmdb")?)? };
    let created =
        environment.create_databases_and_commit(environment.write_txn()?, |opener, txn| {
            let table = opener.create_database::<U64<NativeEndian>, Str>(txn, None);
            table.map(heed::CommitOrAbort::<_, ()>::Commit)
        })?;
    let (table, mut writing) = (created.unwrap_commit(), environment.write_txn()?);
    for key in 0..HOT_KEYS {
        table.put(&mut writing, &key, &text(key))?;
    }
    writing.commit()?;
    Ok(move |key| {
        let reading = environment.read_txn().expect("LMDB works");
        let value = table.get(&reading, &key).expect("LMDB works");
        value.expect("every key was stored").to_owned()
    })
}
