//! The sample of entries with data of a policy's.

use std::path::Path;

use chi::{Cache, Entry, ExpiryPolicy, Key, Lifespan, SetOptions};
use serde::{Deserialize, Serialize};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Notes {
    first_word: String,
    hits: u32,
}

struct Noting;

impl ExpiryPolicy for Noting {
    fn on_store_entry(&self, entry: &Entry, life: &mut Lifespan) {
        let text: String = entry.value().unwrap();
        life.set_data(Notes {
            first_word: text.split(' ').next().unwrap().to_owned(),
            hits: 0,
        });
    }

    fn on_use(&self, _: &Key, life: &mut Lifespan) {
        let mut notes: Notes = life.data().unwrap();
        notes.hits += 1;
        life.set_data(notes);
    }
}

fn open(root: &Path) -> Cache {
    let builder = Cache::builder().driver("file").root_dir(root).depth(0);
    let builder = builder.policy(Noting).on_get_error("panic");
    builder.build().unwrap()
}

fn write(cache: &Cache) {
    cache.set("plain", "one value").unwrap();
    let tagged = SetOptions::new().tag("t");
    cache.set_with("tagged", "another value", tagged).unwrap();
    cache.get::<String>("tagged").unwrap();
}

#[test]
fn entries_with_a_policys_data_can_be_read() {
    let sets = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/samples");
    let scratch = tempfile::tempdir().unwrap();
    let root = scratch.path().join("root");
    if let Some(name) = std::env::var_os("CHI_NEW_SAMPLES") {
        write(&open(&root));
        std::fs::create_dir_all(sets.join(&name)).unwrap();
        return crate::copy(&root, &sets.join(name).join("policy_data"));
    }
    crate::copy(&sets.join("v3/policy_data"), &root);
    let cache = open(&root);

    for (key, first_word, hits) in [("plain", "one", 1), ("tagged", "another", 2)] {
        assert_eq!(cache.get(key).unwrap(), Some(format!("{first_word} value")));
        let (first_word, entry) = (first_word.to_owned(), cache.get_object(key).unwrap());
        assert_eq!(
            entry.unwrap().policy_data(),
            Some(Notes { first_word, hits })
        );
    }
    cache.invalidate_tag("t").unwrap();
    assert!(cache.is_valid("plain").unwrap() && !cache.is_valid("tagged").unwrap());
}
