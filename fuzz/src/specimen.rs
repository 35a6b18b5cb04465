//! A sound store on disk, and its questioning once it has been edited.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use chi::{Cache, CacheBuilder, ManualClock};
use tempfile::TempDir;

/// Each file's path and bytes, in the order of the paths.
pub type Files = Vec<(PathBuf, Vec<u8>)>;

/// Three calls on a cache, each as a byte for the method and a byte for the key.
pub type Calls = [u8; 6];

/// A store that stays open, and whose files are put back as they were for each input.
pub struct Specimen {
    root: TempDir,
    options: CacheBuilder,
    cache: Cache,
    keys: u32,
    pub files: Files,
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
            cache,
            keys,
            files,
        }
    }

    /// Removes the entries from `keys` on, for a store that has grown but is quick to repair.
    pub fn thinned_to(self, keys: u32) -> Self {
        (keys..self.keys).for_each(|key| self.cache.remove(key).unwrap());
        let files = read_tree(self.root.path());
        Self {
            keys,
            files,
            ..self
        }
    }

    /// Gives the open store these files. No read may be wrong, and in the end writes must work.
    pub fn question(&self, files: &Files, calls: Calls) {
        self.lay_out(files);
        self.call(&self.cache, calls);
    }

    /// Like [`question`](Self::question), for a cache that opens the files afresh.
    pub fn question_anew(&self, files: &Files, calls: Calls, may_be_refused: bool) {
        self.lay_out(files);
        match self.options.clone().build() {
            Err(_) if may_be_refused => {}
            cache => self.call(&cache.unwrap(), calls),
        }
    }

    /// Writes only the files that differ, and in place, so that what the store has open stays so.
    fn lay_out(&self, files: &Files) {
        let found = read_tree(self.root.path());
        let place_in =
            |files: &Files, path: &PathBuf| files.binary_search_by(|(own, _)| own.cmp(path)).ok();
        for (path, _) in &found {
            if place_in(files, path).is_none() {
                fs::remove_file(path).unwrap();
            }
        }
        for (path, bytes) in files {
            match place_in(&found, path) {
                Some(place) if found[place].1 == *bytes => continue,
                Some(_) => {}
                None => fs::create_dir_all(path.parent().unwrap()).unwrap(),
            }
            let mut options = File::options();
            let mut file = (options.write(true).create(true).truncate(false).open(path)).unwrap();
            file.write_all(bytes).unwrap();
            file.set_len(bytes.len() as u64).unwrap();
        }
    }

    fn call(&self, cache: &Cache, calls: Calls) {
        let read = |key| {
            if let Ok(Some(found)) = cache.get::<String>(key) {
                assert_eq!(found, value(key));
            }
        };
        for &[method, key] in calls.as_chunks().0 {
            // Some of the keys are new.
            let key = u32::from(key) % (self.keys + 4);
            // The calls that visit every entry are rare, being slow.
            match method {
                ..48 => assert_eq!(cache.compute(key, "1 min", || value(key)), value(key)),
                48..96 => _ = cache.remove(key),
                96..144 => _ = cache.add(key, value(key), "never"),
                144..250 => {}
                250 => _ = (cache.get_keys(), cache.get_size()),
                251 => _ = cache.get_namespaces(),
                252 => _ = cache.discard_to_size(key.pow(2)),
                253 => _ = cache.purge(),
                254 => cache.clear().unwrap(),
                255 => (0..self.keys).for_each(read),
            }
            read(key);
        }
        let is_writable = || {
            _ = cache.set(0, value(0));
            cache.get(0).ok().flatten() == Some(value(0))
        };
        assert!(is_writable() || cache.clear().is_ok() && is_writable());
    }
}

fn read_tree(path: &Path) -> Files {
    let mut files = Files::new();
    for entry in fs::read_dir(path).unwrap().map(Result::unwrap) {
        let path = entry.path();
        if entry.file_type().unwrap().is_dir() {
            files.extend(read_tree(&path));
        } else {
            let bytes = fs::read(&path).unwrap();
            files.push((path, bytes));
        }
    }
    files.sort();
    files
}
