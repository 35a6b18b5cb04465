//! `watch` and `watch_content`.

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

#[cached(watch_content = path)]
async fn read_by_content(path: &Path) -> Option<String> {
    ran(fs::read_to_string(path).ok())
}

#[test]
fn another_file_in_its_place_is_a_miss_and_by_content_only_if_it_differs() {
    on(BOTH, || {
        let [path, next] = ["watched", "next"].map(|name| folder().join(name));
        let after_replacing = |text, modified| {
            write(&next, text, modified);
            fs::rename(&next, &path).unwrap();
            assert_eq!(read(&path).as_deref(), Some(text));
            assert_eq!(block_on(read_by_content(&path)).as_deref(), Some(text));
            runs()
        };
        assert_eq!(
            [("a", 1), ("b", 1), ("b", 2)].map(|(text, time)| after_replacing(text, time)),
            [2, 4, 5]
        );
    });
}

#[test]
fn a_result_made_from_a_passing_state_is_not_served_when_the_path_is_put_back() {
    on(BOTH, || {
        fn read_during_edit() -> String {
            let path = folder().join("watched");
            if run() == 1 {
                fs::write(&path, "passing").unwrap();
            }
            fs::read_to_string(path).unwrap_or_default()
        }
        #[cached(watch = folder().join("watched"))]
        async fn by_state() -> String {
            read_during_edit()
        }
        assert_eq!(block_on(by_state()), "passing");
        fs::remove_file(folder().join("watched")).unwrap();
        assert_eq!([block_on(by_state()), block_on(by_state())], ["", ""]);
        assert_eq!(runs(), 2);
    });
}

#[test]
fn an_edit_that_is_undone_before_the_body_ends_is_noticed_by_content() {
    on(BOTH, || {
        #[cached(watch_content = path, watch = folder().join("other"))]
        fn f(path: &Path) -> String {
            if run() > 1 {
                return fs::read_to_string(path).unwrap();
            }
            fs::write(path, "passing").unwrap();
            fs::write(path, "lasting").unwrap();
            "passing".into()
        }
        let path = &folder().join("watched");
        fs::write(path, "lasting").unwrap();
        assert_eq!(
            [f(path), f(path), f(path)],
            ["passing", "lasting", "lasting"]
        );
        assert_eq!(runs(), 2);
        fs::write(folder().join("other"), "").unwrap();
        assert_eq!((&*f(path), runs()), ("lasting", 3));
    });
}
