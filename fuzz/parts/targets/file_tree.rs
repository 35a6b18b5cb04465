//! The header and the tree of the `file` driver's index, in memory. The input is a byte for an id
//! and one for a change, and then edits to a tree of two levels.
#![no_main]

#[path = "../src/base.rs"]
mod base;
#[path = "../../src/edits.rs"]
mod edits;
#[path = "../../../chi/src/driver/file/header.rs"]
mod header;
#[path = "../src/index_in_memory.rs"]
mod lock;
#[path = "../../../chi/src/driver/file/tree.rs"]
mod tree;
#[path = "../../../chi/src/driver/file/words.rs"]
mod words;

use std::fs::File;
use std::io;
use std::sync::LazyLock;

use base::Timestamp;
use header::Header;
use lock::{self as layout, self as sys, INDEX, Id, Lock};
use tree::{Priority, Row, Tree};

const TREE: Tree = Tree(&Lock);

fn row(id: u64) -> Row {
    let (rank, used_at) = (id % 3, Timestamp(id % 7));
    Row {
        id: Id(id),
        priority: Priority { rank, used_at },
        discard_at: Timestamp(id % 5),
        bytes: id,
        entries: 1,
        child: 0,
    }
}

/// Gives the id a row, or takes it away.
fn change(id: u64, new: Option<Row>) -> io::Result<()> {
    let edit = TREE.edit(Id(id), |_| new)?;
    (edit.added.iter().chain(&edit.changed)).try_for_each(|page| page.write(&Lock))?;
    assert_eq!(TREE.get(Id(id))?, new);
    Ok(())
}

/// Its first leaf is full, so that one more row splits it. The file is only for a signature.
static SOUND: LazyLock<(Vec<u8>, File)> = LazyLock::new(|| {
    Header::BLANK.write(&Lock).unwrap();
    TREE.rebuild((0..37).map(|n| row(n * 4)).collect()).unwrap();
    (0..9).for_each(|n| change(n * 4 + 1, Some(row(n * 4 + 1))).unwrap());
    (INDEX.take(), tempfile::tempfile().unwrap())
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&[id, call], changes)) = input.split_first_chunk() else {
        return;
    };
    let (id, mut index) = (u64::from(id), SOUND.0.clone());
    for &[action, a, b, c, d] in changes.as_chunks().0 {
        match action % 8 {
            0 => index.truncate(u16::from_le_bytes([b, c]).into()),
            _ => edits::edit(&mut index, [a, b, c, d]),
        }
    }
    edits::seal_index(&mut index);
    INDEX.set(index);

    Header::read(&SOUND.1).unwrap();
    let outcome = match call % 6 {
        0 => change(id, Some(row(id))),
        1 => change(id, None),
        2 => TREE.rows().map(drop),
        3 => TREE.is_sparse().map(drop),
        4 => TREE.least(|row| row.discard_at, None).map(drop),
        _ => (TREE.least(|row| row.priority, Some(Id(id))))
            .map(|least| assert_ne!(least.map(|row| row.id), Some(Id(id)))),
    };
    // Only this kind has the index rebuilt.
    if let Err(error) = outcome {
        assert_eq!(error.kind(), io::ErrorKind::InvalidData);
    }
});
