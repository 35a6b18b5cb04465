//! A file for each entry, in the page cache. No entrant syncs what it writes.

use std::fs;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::race::{Case, Entrant, HOT_KEYS, Hits};
use crate::scratch::folder;
use crate::work::{self, Order, orders};

pub const CASES: &[Case] = &[
    Case {
        name: "file/hit",
        title: "`file` hit, 1 KB",
        is_main: true,
        entrants: hit,
    },
    Case {
        name: "file/miss",
        title: "`file` miss and store, 1 KB",
        is_main: true,
        entrants: miss,
    },
    Case {
        name: "file/large",
        title: "`file` hit, a 10 MB `Vec<u8>`",
        is_main: true,
        entrants: large,
    },
    Case {
        name: "file/structs",
        title: "`file` hit, a `Vec` of 100 structs",
        is_main: false,
        entrants: structs,
    },
    Case {
        name: "file/nested-bytes",
        title: "`file` hit, a struct with a 100 KB `Vec<u8>`",
        is_main: false,
        entrants: nested_bytes,
    },
];

/// The keys of the cases whose values are large.
const FEW_KEYS: u64 = 8;

fn kilobyte(key: u64) -> Vec<u8> {
    work::bytes(key, 1 << 10)
}

/// Reads files of one flat folder, by paths that are made beforehand.
fn bare_read(
    name: &str,
    keys: u64,
    contents: fn(u64) -> Vec<u8>,
) -> Result<impl Fn(u64) -> Vec<u8> + use<>> {
    let folder = folder(name)?;
    let paths: Vec<_> = (0..keys).map(|key| folder.join(key.to_string())).collect();
    for (key, path) in (0..).zip(&paths) {
        fs::write(path, contents(key))?;
    }
    Ok(move |key| fs::read(&paths[key as usize]).expect("the file was written"))
}

fn hit() -> Result<Vec<Entrant>> {
    #[chi::cached(driver = "file", root_dir = folder("file")?)]
    fn ours(key: u64) -> Vec<u8> {
        kilobyte(key)
    }
    let hits = Hits::of(kilobyte);
    Ok(vec![
        hits.by("chi", ours)?,
        hits.by("`std::fs::read`", bare_read("small", HOT_KEYS, kilobyte)?)?,
    ])
}

/// chi also looks for the entry and takes its lease. The peer only writes.
fn miss() -> Result<Vec<Entrant>> {
    #[chi::cached(driver = "file", root_dir = folder("file")?)]
    fn ours(key: u64) -> Vec<u8> {
        kilobyte(key)
    }
    let root = folder("cacache")?;
    let theirs = move |key: u64| {
        cacache::write_sync(&root, key.to_string(), kilobyte(key)).expect("cacache works")
    };
    Ok(vec![
        Entrant::missing("chi", HOT_KEYS, ours),
        Entrant::missing("cacache's `write_sync`", HOT_KEYS, theirs),
    ])
}

fn large() -> Result<Vec<Entrant>> {
    fn contents(key: u64) -> Vec<u8> {
        work::bytes(key, 10 << 20)
    }
    #[chi::cached(driver = "file", root_dir = folder("file")?)]
    fn ours(key: u64) -> Vec<u8> {
        contents(key)
    }
    let hits = Hits::among(FEW_KEYS, contents);
    Ok(vec![
        hits.by("chi", ours)?,
        hits.by("`std::fs::read`", bare_read("large", FEW_KEYS, contents)?)?,
    ])
}

fn structs() -> Result<Vec<Entrant>> {
    #[chi::cached(driver = "file", root_dir = folder("file")?)]
    fn verified(key: u64) -> Vec<Order> {
        orders(key)
    }
    #[chi::cached(driver = "file", root_dir = folder("file")?, verify = false)]
    fn unverified(key: u64) -> Vec<Order> {
        orders(key)
    }
    let hits = Hits::of(orders);
    Ok(vec![
        hits.by("chi", verified)?,
        hits.by("chi, `verify = false`", unverified)?,
    ])
}

fn nested_bytes() -> Result<Vec<Entrant>> {
    #[derive(Serialize, Deserialize)]
    struct Image {
        id: u64,
        pixels: Vec<u8>,
    }
    fn pixels(key: u64) -> Vec<u8> {
        work::bytes(key, 100 << 10)
    }
    #[chi::cached(driver = "file", root_dir = folder("file")?)]
    fn image(id: u64) -> Image {
        let pixels = pixels(id);
        Image { id, pixels }
    }
    let hits = Hits::among(FEW_KEYS, pixels);
    Ok(vec![
        hits.by("chi", |key| image(key).pixels)?,
        hits.by("`std::fs::read`", bare_read("nested", FEW_KEYS, pixels)?)?,
    ])
}
