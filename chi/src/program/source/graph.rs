//! The graph that `track_source!` has made of a crate and its dependencies by path.
//!
//! `chi-macros/src/source/analysis/graph.rs` writes it. The tests there compile this file and `walk.rs`.

use std::collections::HashMap;

pub(super) struct Graph<'a> {
    pub(super) nodes: Vec<Node<'a>>,
    /// By their names as `file!()` gives them, split into folders.
    files: HashMap<Vec<&'a str>, File>,
}

#[derive(Default)]
struct File {
    /// It is of the crate that has the macro.
    is_own: bool,
    nodes: Vec<usize>,
}

pub(super) struct Node<'a> {
    /// Such as `fn app::clean`, `crate serde`, `dyn Shape` or `all of app`.
    pub(super) label: &'a str,
    /// `None` if it only leads to others.
    pub(super) hash: Option<u64>,
    /// Of a cached function: what its names stand for. Its tokens are in its fingerprint.
    pub(super) hash_as_root: Option<u64>,
    pub(super) place: Option<Place>,
    /// It is reached only once that node is too, as a method is once its type is.
    pub(super) needs: Option<usize>,
    pub(super) edges: Vec<usize>,
    /// What the body of a function with `version` names. Its callers run that, but do not count it.
    pub(super) edges_behind_version: Vec<usize>,
}

#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) file: usize,
    pub(super) first_line: usize,
    pub(super) last_line: usize,
}

impl<'a> Graph<'a> {
    /// `None` for no bytes, which the macro gives where it has no source to read.
    pub(super) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let names = reader.list(|reader| Some((parts(reader.text()?), reader.number()? == 1)))?;
        let (nodes, mut files) = (reader.list(Reader::node)?, HashMap::<_, File>::new());
        for (name, is_own) in &names {
            files.entry(name.clone()).or_default().is_own |= is_own;
        }
        for (index, node) in nodes.iter().enumerate() {
            if let Some(place) = node.place {
                files.get_mut(&names.get(place.file)?.0)?.nodes.push(index);
            }
        }
        Some(Self { nodes, files })
    }

    /// The nodes that stand on this line.
    pub(super) fn at(&self, file: &str, line: u32) -> Vec<usize> {
        let covers = |it: Place| (it.first_line..=it.last_line).contains(&(line as usize));
        let nodes = self
            .files
            .get(&parts(file))
            .into_iter()
            .flat_map(|it| it.nodes.iter().copied());
        nodes
            .filter(|&node| self.nodes[node].place.is_some_and(covers))
            .collect()
    }

    /// Whether the file is of the crate that has the macro. `None` if it was not read.
    pub(super) fn owns(&self, file: &str) -> Option<bool> {
        self.files.get(&parts(file)).map(|it| it.is_own)
    }
}

fn parts(path: &str) -> Vec<&str> {
    path.split(['/', '\\'])
        .filter(|part| !matches!(*part, "" | "."))
        .collect()
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn bytes(&mut self, length: usize) -> Option<&'a [u8]> {
        let bytes;
        (bytes, self.0) = self.0.split_at_checked(length)?;
        Some(bytes)
    }

    fn number(&mut self) -> Option<usize> {
        let bytes = self.bytes(self.0.iter().position(|&byte| byte < 0x80)? + 1)?;
        Some((bytes.iter().rev()).fold(0, |number, byte| number << 7 | usize::from(byte & 0x7f)))
    }

    fn text(&mut self) -> Option<&'a str> {
        let length = self.number()?;
        std::str::from_utf8(self.bytes(length)?).ok()
    }

    fn list<T>(&mut self, mut read: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.number()?).map(|_| read(self)).collect()
    }

    fn hash(&mut self) -> Option<Option<u64>> {
        let length = self.number()? * 8;
        Some(self.bytes(length)?.try_into().ok().map(u64::from_le_bytes))
    }

    fn edges(&mut self) -> Option<Vec<usize>> {
        let mut edge = 0;
        self.list(|reader| {
            edge += reader.number()?;
            Some(edge)
        })
    }

    fn node(&mut self) -> Option<Node<'a>> {
        Some(Node {
            label: self.text()?,
            hash: self.hash()?,
            hash_as_root: self.hash()?,
            place: match self.number()?.checked_sub(1) {
                Some(file) => Some(Place {
                    file,
                    first_line: self.number()?,
                    last_line: self.number()?,
                }),
                None => None,
            },
            needs: self.number()?.checked_sub(1),
            edges: self.edges()?,
            edges_behind_version: self.edges()?,
        })
    }
}
