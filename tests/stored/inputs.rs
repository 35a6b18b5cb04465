//! The sample of entries with inputs, and of the ledger of their tags.

use std::path::Path;

use chi::{Cache, SetOptions};

#[chi::tracked]
fn unedited() -> u8 {
    1
}

/// The build that wrote the sample had another body.
#[chi::tracked]
fn edited() -> u8 {
    2
}

#[chi::cached(version = 1)]
fn callee(n: u8) -> u8 {
    n
}

fn open(root: &Path) -> Cache {
    let builder = Cache::builder().driver("file").root_dir(root).depth(0);
    builder.track(true).on_get_error("panic").build().unwrap()
}

/// What the entry `followed` is made from.
fn follow() -> u8 {
    chi::depend_on_file("no such file");
    chi::depend_on_content("nor such a one");
    chi::depend_on_env("CHI_NO_SUCH_VARIABLE");
    unedited() + callee(1)
}

fn write(cache: &Cache) {
    for tag in 0..3 {
        let options = SetOptions::new().tag(("user", tag));
        cache.set_with(tag, tag, options).unwrap();
    }
    // The first moves to a page of the ledger, and the last stays in its head.
    cache.invalidate_tag(("user", 0)).unwrap();
    (0..31).for_each(|tag| cache.invalidate_tag(tag).unwrap());
    cache.invalidate_tag(("user", 1)).unwrap();
    cache.compute("coarse", (), || (0..2000).for_each(chi::tag));
    cache.compute("followed", (), follow);
    cache.compute("edited", (), edited);
}

#[test]
fn entries_with_inputs_can_be_read() {
    let sets = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/samples");
    let scratch = tempfile::tempdir().unwrap();
    if let Some(name) = std::env::var_os("CHI_NEW_SAMPLES") {
        let root = scratch.path().join("new");
        write(&open(&root));
        std::fs::create_dir_all(sets.join(&name)).unwrap();
        return crate::copy(&root, &sets.join(name).join("inputs"));
    }
    let root = scratch.path().join("root");
    crate::copy(&sets.join("v2/inputs"), &root);
    let cache = open(&root);

    assert_eq!(cache.get_keys().unwrap().len(), 6);
    assert_eq!(cache.get_multi([0, 1, 2]).unwrap(), [None, None, Some(2)]);
    assert_eq!(cache.compute("followed", (), || 0), 2);
    assert!(cache.is_valid("coarse").unwrap() && !cache.is_valid("edited").unwrap());
    let inputs = cache.get_object("followed").unwrap().unwrap().inputs();
    assert_eq!(inputs.len(), 7, "{inputs:?}");

    cache.invalidate_tag(("user", 2)).unwrap();
    assert!(!cache.is_valid(2).unwrap() && !cache.is_valid("coarse").unwrap());
}
