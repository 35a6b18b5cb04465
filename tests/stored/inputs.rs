//! The sample of entries with inputs, and of the ledger of their tags.

use std::path::{Path, PathBuf};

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

fn invalidate_in_store(cache: &Cache, tag: (&str, u8)) {
    let faults = Cache::invalidate_tag_in_each(std::slice::from_ref(cache), tag);
    assert!(faults.unwrap().is_empty());
}

/// A cache on a copy of the sample.
fn open_sample(set: &str, scratch: &Path) -> Cache {
    crate::copy(&samples().join(set).join("inputs"), &scratch.join(set));
    open(&scratch.join(set))
}

fn samples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/samples")
}

fn write(cache: &Cache) {
    for tag in 0..3 {
        let options = SetOptions::new().tag(("user", tag));
        cache.set_with(tag, tag, options).unwrap();
    }
    // The first moves to a page of the ledger, and the last stays in its head.
    cache.invalidate_tag(("user", 0)).unwrap();
    (0..31).for_each(|tag| cache.invalidate_tag(tag).unwrap());
    invalidate_in_store(cache, ("user", 1));
    // In format 2 these tags were too many to tell apart.
    cache.compute("coarse", (), || (100..2100).for_each(chi::tag));
    cache.compute("followed", (), follow);
    cache.compute("edited", (), edited);
}

#[test]
fn entries_with_inputs_can_be_read() {
    let scratch = tempfile::tempdir().unwrap();
    if let Some(name) = std::env::var_os("CHI_NEW_SAMPLES") {
        let root = scratch.path().join("new");
        write(&open(&root));
        std::fs::create_dir_all(samples().join(&name)).unwrap();
        return crate::copy(&root, &samples().join(name).join("inputs"));
    }
    for (set, tells_many_apart) in [("v2", false), ("v4", true)] {
        let cache = open_sample(set, scratch.path());
        assert_eq!(cache.get_keys().unwrap().len(), 6);
        assert_eq!(cache.get_entry_count().unwrap(), 6);
        assert_eq!(cache.get_multi([0, 1, 2]).unwrap(), [None, None, Some(2)]);
        assert_eq!(cache.compute("followed", (), || 0), 2);
        assert!(cache.is_valid("coarse").unwrap() && !cache.is_valid("edited").unwrap());
        let inputs = cache.get_object("followed").unwrap().unwrap().inputs();
        assert_eq!(inputs.len(), 7, "{inputs:?}");

        cache.invalidate_tag("another").unwrap();
        assert!(cache.is_valid(2).unwrap());
        assert_eq!(cache.is_valid("coarse").unwrap(), tells_many_apart);
        invalidate_in_store(&cache, ("user", 2));
        assert!(!cache.is_valid(2).unwrap());
    }
}

#[test]
fn an_entry_of_format_2_is_a_miss_once_the_ledger_of_its_store_is_lost() {
    let scratch = tempfile::tempdir().unwrap();
    let builder = open_sample("v2", scratch.path()).to_builder();
    let cache = builder.on_get_error("ignore").build().unwrap();
    cache.invalidate_tag("another").unwrap();
    assert!(cache.is_valid(2).unwrap());
    cache.invalidate_tag(("user", 2)).unwrap();
    std::fs::remove_dir_all(scratch.path().join("v2/__chi_tags.chi-files")).unwrap();
    assert!(!cache.is_valid(2).unwrap());
    cache.invalidate_tag("another").unwrap();
    assert!(!cache.is_valid(2).unwrap());
}
