//! chi's records in a sound LMDB file. The input is edits to their names and contents.
#![no_main]

#[path = "../src/base.rs"]
mod base;
#[path = "../src/driver.rs"]
mod driver;
#[path = "../../../chi/src/driver/lmdb/records.rs"]
mod records;

mod environment {
    use heed::types::Bytes;

    pub(crate) type Table = heed::Database<'static, Bytes, Bytes>;
}

use std::sync::LazyLock;

use heed::{CommitOrAbort, Env, EnvOpenOptions, Result, RwTxn};
use tempfile::TempDir;

use base::Timestamp;
use driver::server::Space;
use driver::{Hints, LeaseToken};
use environment::Table;
use records::{Kind, Records};

const KEYS: [&[u8]; 2] = [b"a", b"key"];

static SPACE: LazyLock<Space> = LazyLock::new(|| Space::new("fuzzed"));

/// Each input has a transaction of its own, which is never committed.
static SOUND: LazyLock<(Env, Table, TempDir)> = LazyLock::new(|| {
    let (folder, space) = (tempfile::tempdir().unwrap(), &*SPACE);
    // SAFETY: the folder is new, and only this environment uses it.
    let env = unsafe { EnvOpenOptions::new().open(folder.path()) }.unwrap();
    let table = env.create_databases_and_commit(env.write_txn().unwrap(), |opener, txn| {
        (opener.create_database(txn, None)).map(CommitOrAbort::<_, ()>::Commit)
    });
    let (table, mut txn) = (table.unwrap().unwrap_commit(), env.write_txn().unwrap());
    let records = Records { table, space };
    let hints = Hints {
        expires_at: Timestamp(1),
        discard_at: Timestamp(2),
        ..Hints::default()
    };
    for key in KEYS {
        records.put(&mut txn, key, b"value", &hints).unwrap();
    }
    (records.start_term(&mut txn, &space.id(KEYS[0]), LeaseToken::random())).unwrap();
    txn.commit().unwrap();
    (env, table, folder)
});

/// Each edit is a byte for the record, for what to do, for a place and for a length; then bytes.
fn edit(table: Table, txn: &mut RwTxn, mut input: &[u8]) -> Result<()> {
    while let Some((&[which, action, at, len], rest)) = input.split_first_chunk() {
        let new;
        (new, input) = rest.split_at(rest.len().min(usize::from(len % 64)));
        let which = usize::from(which) % table.len(txn)? as usize;
        let (name, content) = table.iter(txn)?.nth(which).unwrap()?;
        let (mut name, mut content) = (name.to_vec(), content.to_vec());
        table.delete(txn, &name)?;
        let part = match action % 2 {
            0 => &mut content,
            _ => &mut name,
        };
        let start = usize::from(at) % (part.len() + 1);
        let end = match action / 2 % 2 {
            0 => part.len().min(start + new.len()),
            _ => part.len(),
        };
        part.splice(start..end, new.iter().copied());
        // LMDB takes no name that is empty or long.
        name.resize(name.len().clamp(1, 255), 0);
        table.put(txn, &name, &content)?;
    }
    Ok(())
}

fn question(records: Records, txn: &mut RwTxn) -> Result<()> {
    _ = (records.namespaces(txn)?, records.usage(txn)?);
    for kind in [
        Kind::Lease,
        Kind::Facts,
        Kind::ByExpiry,
        Kind::ByDiscard,
        Kind::ByUse,
    ] {
        let first = records.ids(txn, kind)?.next().transpose()?;
        if let Some((_, id)) = first {
            _ = (records.key(txn, &id)?, records.is_leased(txn, &id)?);
            match kind {
                Kind::Facts => records.touch(txn, &id)?,
                _ => drop(records.delete(txn, &id)?),
            }
        }
    }
    for key in KEYS {
        records.value(txn, key)?;
        records.put(txn, key, b"new", &Hints::default())?;
        assert_eq!(records.value(txn, key)?, Some(&b"new"[..]));
        records.delete(txn, &records.space.id(key))?;
        assert_eq!(records.value(txn, key)?, None);
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (table, space) = (SOUND.1, &*SPACE);
    let mut txn = SOUND.0.write_txn().unwrap();
    edit(table, &mut txn, input).unwrap();
    question(Records { table, space }, &mut txn).unwrap();
});
