//! What the targets for stores on disk share: a sound store, edits to it, and its questioning.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use chi::{Cache, CacheBuilder, ManualClock};
use tempfile::TempDir;

/// A store that is put back as it was for each input.
pub struct Specimen {
    root: TempDir,
    options: CacheBuilder,
    keys: u32,
    /// In the order of their paths.
    pub files: Vec<(PathBuf, Vec<u8>)>,
}

fn value(key: u32) -> String {
    format!("value {key};").repeat(key as usize % 5 * 4 + 1)
}

impl Specimen {
    pub fn new(options: CacheBuilder, keys: u32) -> Self {
        let (root, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
        clock.set(UNIX_EPOCH + Duration::from_secs(1 << 30));
        let options = (options.root_dir(root.path()).clock(clock.clone()))
            .auto_remove_stale(true)
            .on_get_error("ignore")
            .on_set_error("ignore");
        let cache = options.clone().build().unwrap();
        for key in 0..keys {
            let lifetime = ["never", "1 hour", "1 s"][key as usize % 3];
            cache.set_with(key, value(key), lifetime).unwrap();
        }
        clock.advance(Duration::from_secs(1));
        let files = read_tree(root.path());
        Self {
            root,
            options,
            keys,
            files,
        }
    }

    /// Opens a store of these files. No read may be wrong, and in the end writes must work.
    pub fn question(&self, files: &[(PathBuf, Vec<u8>)], may_be_refused: bool) {
        fs::remove_dir_all(self.root.path()).unwrap();
        for (path, bytes) in files {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
        let cache = match self.options.clone().build() {
            Err(_) if may_be_refused => return,
            cache => cache.unwrap(),
        };
        self.read_all(&cache);
        for key in (0..self.keys + 4).step_by(4) {
            assert_eq!(cache.compute(key, "1 min", || value(key)), value(key));
            _ = cache.remove(key + 1);
            _ = cache.add(key + 2, value(key + 2), "never");
        }
        _ = (cache.get_keys(), cache.get_size(), cache.get_namespaces());
        _ = (cache.discard_to_size(1000), cache.purge());
        self.read_all(&cache);

        cache.clear().unwrap();
        cache.set(0, value(0)).unwrap();
        assert_eq!(cache.get(0).unwrap(), Some(value(0)));
    }

    fn read_all(&self, cache: &Cache) {
        for key in 0..self.keys {
            if let Ok(Some(found)) = cache.get::<String>(key) {
                assert_eq!(found, value(key));
            }
        }
    }
}

fn read_tree(path: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let Ok(entries) = fs::read_dir(path) else {
        return vec![(path.to_owned(), fs::read(path).unwrap())];
    };
    let mut files: Vec<_> = entries
        .flat_map(|entry| read_tree(&entry.unwrap().path()))
        .collect();
    files.sort();
    files
}

/// Makes the change to `bytes` that four bytes of input stand for.
pub fn edit(bytes: &mut [u8], [how, low, high, operand]: [u8; 4]) {
    let words = bytes.as_chunks_mut::<8>().0;
    let Some(at) = usize::from(u16::from_le_bytes([low, high])).checked_rem(words.len()) else {
        return;
    };
    let word = u64::from_le_bytes(words[at]);
    let new = match how % 6 {
        0 => word ^ 1 << (operand % 64),
        1 => word ^ u64::from(operand) << (how / 8 % 8 * 8),
        2 => word.wrapping_add_signed((operand as i8).into()),
        3 => operand.into(),
        4 => u64::MAX - u64::from(operand),
        _ => u64::from_le_bytes(words[(at + usize::from(operand)) % words.len()]),
    };
    words[at] = new.to_le_bytes();
}

/// Makes the last word of `bytes` the checksum of the rest, so that what it guards gets parsed.
pub fn seal(bytes: &mut [u8]) {
    if let Some((body, checksum)) = bytes.split_last_chunk_mut() {
        *checksum = twox_hash::XxHash3_64::oneshot(body).to_le_bytes();
    }
}
