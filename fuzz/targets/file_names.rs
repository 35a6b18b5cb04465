//! The names of the `file` driver's folders and files. The input is the name of a namespace's
//! folder, that of a file in it, and the text of its file `name`, with a zero byte between them.
#![no_main]

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::sync::LazyLock;

use chi::Cache;
use tempfile::TempDir;

static ROOT: LazyLock<TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());
static LISTER: LazyLock<Cache> = LazyLock::new(|| open("lister"));

fn open(namespace: &str) -> Cache {
    let options = Cache::builder().driver("file").root_dir(ROOT.path());
    let options = options.namespace(namespace).on_get_error("ignore");
    options.build().unwrap()
}

/// One name, which with its suffix cannot be that of another folder.
fn name(stem: &[u8], suffix: &str) -> Vec<u8> {
    let stem = stem.iter().filter(|&&byte| byte != b'/').take(200);
    stem.copied().chain(suffix.bytes()).collect()
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut parts = input.splitn(3, |&byte| byte == 0);
    let stem = parts.next().unwrap_or_default();
    let folder = (ROOT.path()).join(OsStr::from_bytes(&name(stem, ".chi-files")));
    fs::create_dir(&folder).unwrap();
    let file = (parts.next()).map(|stem| folder.join(OsStr::from_bytes(&name(stem, ".entry"))));
    file.iter().for_each(|file| fs::write(file, "").unwrap());
    if let Some(label) = parts.next() {
        fs::write(folder.join("name"), label).unwrap();
    }

    // A namespace that is listed is the one that has this folder.
    if let [namespace] = &LISTER.get_namespaces().unwrap()[..] {
        let cache = open(namespace);
        assert_eq!(cache.get_keys().unwrap(), []);
        cache.get_size().unwrap();
        assert!(folder.join("index").exists(), "{namespace:?}");
    }
    fs::remove_dir_all(folder).unwrap();
});
