//! Files as inputs.

use std::fs;
use std::path::Path;

use chi::cached;

use crate::rig::{Runs, root};

#[test]
fn a_file_is_an_input_whether_or_not_it_exists() {
    static RUNS: Runs = Runs::new();
    #[cached]
    fn read(path: &Path) -> usize {
        chi::depend_on_file(path);
        RUNS.next()
    }
    #[cached(driver = "file", root_dir = root(), l1_cache { driver = "memory" })]
    fn report(path: &Path) -> usize {
        read(path)
    }
    let path = root().join("appears");
    assert_eq!([read(&path), report(&path), report(&path)], [1, 1, 1]);
    fs::write(&path, "a").unwrap();
    assert_eq!([report(&path), report(&path)], [2, 2]);
    fs::write(&path, "b").unwrap();
    assert_eq!([read(&path), report(&path)], [3, 3]);
}

#[test]
fn content_is_the_bytes_that_the_body_could_have_read() {
    static RUNS: Runs = Runs::new();
    #[cached(driver = "file", root_dir = root(), key = path)]
    fn read(path: &Path, meanwhile: Option<&str>) -> usize {
        chi::depend_on_content(path);
        meanwhile
            .iter()
            .for_each(|text| fs::write(path, text).unwrap());
        RUNS.next()
    }
    let path = root().join("content");
    let after_writing = |text, meanwhile| {
        fs::write(&path, text).unwrap();
        read(&path, meanwhile)
    };
    assert_eq!([after_writing("a", None), after_writing("a", None)], [1, 1]);
    assert_eq!(
        [after_writing("b", Some("c")), after_writing("b", None)],
        [2, 3]
    );
}

#[test]
fn outside_a_computation_nothing_is_gathered() {
    chi::tag("stray");
    chi::depend_on_file("stray");
    chi::Tracker::current().run(|| chi::depend_on_env("STRAY"));
    let cache = chi::Cache::builder().build().unwrap();
    cache.compute("k", (), || 1);
    assert_eq!(cache.get_object("k").unwrap().unwrap().inputs(), [""; 0]);
}
