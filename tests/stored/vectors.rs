//! The sample of entries with vectors of numbers. As in `contents`, no key or value here may change.

use std::collections::VecDeque;
use std::path::Path;

use chi::{Cache, Config, cached};
use serde::{Deserialize, Serialize};

use crate::contents::Task;
use crate::support::{Child, Runs, role};

static RUNS: Runs = Runs::new();

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Mesh {
    points: Vec<[f32; 3]>,
    faces: Vec<Vec<u32>>,
    texture: Vec<u8>,
}

fn mesh(texture_len: usize) -> Mesh {
    Mesh {
        points: (0..100).map(|at| [at as f32 / 3.0, -0.0, 1e30]).collect(),
        faces: vec![(0..20).collect(), vec![1, 2, 3], vec![70_000; 16]],
        texture: vec![200; texture_len],
    }
}

#[cached(ns = "vectors", version = "1", compress_threshold = "10k")]
fn textured(len: usize) -> Mesh {
    RUNS.next();
    mesh(len)
}

fn perform(task: Task, root: &Path) {
    let options = Cache::builder().driver("file").root_dir(root).depth(0);
    let options = options.on_get_error("panic").on_set_error("panic");
    let config = Config::new().namespace("vectors", options.clone());
    config.install().unwrap();
    let plain = || options.clone().namespace("vectors");

    let doubles = Vec::from_iter((0..300).map(|at| f64::from(at) / 7.0));
    task.entry(plain(), "f64", doubles.clone());
    task.entry(plain().verify(false), "unverified", doubles);
    task.entry(plain(), "narrowed", VecDeque::from_iter(-150..150i64));
    let signed = (
        [i8::MIN; 32],
        [i16::MIN; 32],
        [i32::MIN; 32],
        [i128::MIN; 32],
    );
    let signed = (
        signed.0.to_vec(),
        signed.1.to_vec(),
        signed.2.to_vec(),
        signed.3.to_vec(),
    );
    let unsigned = (vec![u16::MAX; 99], vec![u64::MAX; 32], vec![u128::MAX; 16]);
    task.entry(plain(), "integers", (signed, unsigned));
    for len in [20, 300_000] {
        assert!(textured(len) == mesh(len));
    }
    if task == Task::Read {
        assert_eq!(RUNS.count(), 0, "a function's entry was not used");
        let wider = plain().build().unwrap().get::<Vec<i128>>("narrowed");
        assert_eq!(wider.unwrap(), Some(Vec::from_iter(-150..150)));
    }
}

#[test]
fn entries_with_vectors_can_be_read() {
    if let Some(role) = role() {
        let task = [Task::Read, Task::Write][usize::from(role == "write")];
        return perform(task, std::env::var("CHI_TEST_ROOT").unwrap().as_ref());
    }
    let sets = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/samples");
    let scratch = tempfile::tempdir().unwrap();
    let root = scratch.path().join("root");
    let run = |role| Child::start(role, |it| it.env("CHI_TEST_ROOT", &root)).finish();
    if let Some(name) = std::env::var_os("CHI_NEW_SAMPLES") {
        run("write");
        std::fs::create_dir_all(sets.join(&name)).unwrap();
        return crate::copy(&root, &sets.join(name).join("vectors"));
    }
    crate::copy(&sets.join("v6/vectors"), &root);
    run("read");
}
