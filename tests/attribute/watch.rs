//! `watch`.

use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use crate::stage::*;

#[cached(watch = path)]
fn read(path: &Path) -> Option<String> {
    ran(fs::read_to_string(path).ok())
}

fn write(path: &Path, text: &str, modified: u64) {
    fs::write(path, text).unwrap();
    File::options()
        .write(true)
        .open(path)
        .unwrap()
        .set_modified(UNIX_EPOCH + Duration::from_secs(modified))
        .unwrap();
}

#[test]
fn a_change_of_size_time_or_existence_is_a_miss() {
    on(ALL, || {
        let path = &folder().join("watched");
        let twice = || (read(path).and(read(path)).unwrap_or_default(), runs());
        assert_eq!(twice(), ("".into(), 1));
        write(path, "a", 1);
        assert_eq!(twice(), ("a".into(), 2));
        write(path, "b", 2);
        assert_eq!(twice(), ("b".into(), 3));
        write(path, "cc", 2);
        assert_eq!(twice(), ("cc".into(), 4));
        fs::remove_file(path).unwrap();
        assert_eq!(twice(), ("".into(), 5));
    });
}

#[test]
fn an_edit_during_the_computation_outdates_its_result() {
    on(ALL, || {
        #[cached(watch = folder().join(name))]
        async fn f(name: &str) -> u32 {
            write(&folder().join(name), "text", 1);
            run()
        }
        assert_eq!([(); 3].map(|()| block_on(f("watched"))), [1, 2, 2]);
    });
}

#[test]
fn only_the_file_that_changed_is_read_again_in_the_next_process() {
    with_peers(
        SHARED,
        |name| format!("{:?} {}", read(&folder().join(name)), runs()),
        || {
            for name in ["a", "b"] {
                write(&folder().join(name), name, 1);
                read(&folder().join(name));
            }
            write(&folder().join("b"), "B", 2);
            let mut next = Peer::start();
            assert_eq!(
                [next.ask("a"), next.ask("b")],
                [r#"Some("a") 0"#, r#"Some("B") 1"#]
            );
        },
    );
}
