//! Lists of a hundred elements that all hit.

use std::cell::RefCell;
use std::hint::black_box;

use anyhow::Result;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::race::{Case, Entrant, Hits};
use crate::scratch::redis_url;
use crate::work::{label, number};

pub const CASES: &[Case] = &[
    Case {
        name: "batch/memory",
        title: "batch of 100 hits in memory",
        is_main: false,
        entrants: in_memory,
    },
    Case {
        name: "batch/redis/rows",
        title: "batch of 100 hits on `redis`, rows of 200 bytes",
        is_main: false,
        entrants: rows_on_redis,
    },
    Case {
        name: "batch/redis/labels",
        title: "batch of 100 hits on `redis`, texts of 16 bytes",
        is_main: false,
        entrants: labels_on_redis,
    },
];

const LEN: u64 = 100;
const PAGES: u64 = 10;

fn ids(page: u64) -> [u64; LEN as usize] {
    black_box(std::array::from_fn(|at| page * LEN + at as u64))
}

fn in_memory() -> Result<Vec<Entrant>> {
    #[chi::cached(batch(ids))]
    fn all(ids: &[u64]) -> Vec<u64> {
        ids.iter().map(|&id| number(id)).collect()
    }
    #[chi::cached]
    fn one(id: u64) -> u64 {
        number(id)
    }
    let hits = Hits::among(PAGES, |page| ids(page).map(number).to_vec());
    Ok(vec![
        hits.by("chi", |page| all(&ids(page)))?,
        hits.by("100 single calls", |page| {
            ids(page).into_iter().map(one).collect()
        })?,
    ])
}

/// What a query gives for one id.
#[derive(PartialEq, Serialize, Deserialize)]
struct Row {
    id: u64,
    name: String,
    email: String,
    about: String,
    is_active: bool,
}

fn row(id: u64) -> Row {
    let name = label(id);
    Row {
        id,
        email: format!("{name}@example.com"),
        about: format!("{name:-<128}"),
        name,
        is_active: id.is_multiple_of(2),
    }
}

fn rows_on_redis() -> Result<Vec<Entrant>> {
    #[chi::cached(batch(ids), ns = "rows", driver = "redis", url = redis_url()?, expires_in = "1 hour")]
    fn rows(ids: &[u64]) -> Vec<Row> {
        ids.iter().map(|&id| row(id)).collect()
    }
    beside_mget("row", rows, row, |page| ids(page).map(row).into())
}

fn labels_on_redis() -> Result<Vec<Entrant>> {
    #[chi::cached(batch(ids), ns = "labels", driver = "redis", url = redis_url()?, expires_in = "1 hour")]
    fn labels(ids: &[u64]) -> Vec<String> {
        ids.iter().map(|&id| label(id)).collect()
    }
    beside_mget("label", labels, label, |page| ids(page).map(label).into())
}

/// The peer keeps each `value` as MessagePack, under a key that starts with `prefix`.
fn beside_mget<V: PartialEq + Serialize + DeserializeOwned + 'static>(
    prefix: &'static str,
    ours: fn(&[u64]) -> Vec<V>,
    value: fn(u64) -> V,
    expected: fn(u64) -> Vec<V>,
) -> Result<Vec<Entrant>> {
    let mut connection = redis::Client::open(redis_url()?)?.get_connection()?;
    let name = move |id| format!("{prefix}:{id}");
    for id in 0..PAGES * LEN {
        redis::Cmd::set(name(id), rmp_serde::to_vec_named(&value(id))?).exec(&mut connection)?;
    }
    let connection = RefCell::new(connection);
    let bare = move |page| {
        let found = redis::Cmd::mget(&ids(page).map(name)).query(&mut *connection.borrow_mut());
        let found: Vec<Vec<u8>> = found.expect("Redis works");
        let decode = |bytes: &Vec<u8>| rmp_serde::from_slice(bytes).expect("it is a value");
        found.iter().map(decode).collect()
    };
    let hits = Hits::among(PAGES, expected);
    Ok(vec![
        hits.by("chi", move |page| ours(&ids(page)))?,
        hits.by("a bare `MGET`, and decoding", bare)?,
    ])
}
