//! Types that between them make every kind of request of a deserializer.

use std::collections::{BTreeMap, HashSet, VecDeque};

use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub enum Tree {
    Leaf,
    Number(i128, f32, char),
    Maybe(Option<Option<Box<Tree>>>),
    List(Vec<Tree>),
    Units(Vec<()>),
    Named {
        map: BTreeMap<String, Tree>,
        set: HashSet<u16>,
    },
    Vectors(Vec<f32>, VecDeque<i64>, Vec<[u16; 3]>, Box<[u128]>),
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Loose {
    Number(u8),
    List(Vec<Loose>),
    Flat {
        name: String,
        #[serde(flatten)]
        rest: BTreeMap<String, serde_json::Value>,
    },
}
