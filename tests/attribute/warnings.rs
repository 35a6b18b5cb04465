//! What chi says when a function keeps computing, and why a call was a miss.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use log::{Level, LevelFilter};

use crate::stage::*;

static LINES: Mutex<Vec<(Level, String)>> = Mutex::new(Vec::new());

#[cached(driver = "memory")]
fn hostname() -> String {
    "box".to_owned()
}

/// Like some real ones, it calls a cached function.
struct Logger;

impl log::Log for Logger {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        !hostname().is_empty()
    }

    fn log(&self, record: &log::Record<'_>) {
        let line = format!("{} {}", hostname(), record.args());
        LINES.lock().unwrap().push((record.level(), line));
    }

    fn flush(&self) {}
}

/// What `act` has logged at this `level`.
fn logged(level: Level, act: impl FnOnce()) -> Vec<String> {
    _ = log::set_logger(&Logger);
    log::set_max_level(LevelFilter::Debug);
    LINES.lock().unwrap().clear();
    act();
    let lines = std::mem::take(&mut *LINES.lock().unwrap()).into_iter();
    lines
        .filter(|line| line.0 == level)
        .map(|line| line.1)
        .collect()
}

/// Checks that ten calls bring one warning, which has all these `words`.
#[track_caller]
fn expect_warning<T>(words: &[&str], call: impl Fn() -> T) {
    let lines = logged(Level::Warn, || (0..10).for_each(|_| drop(call())));
    assert!(
        lines.len() == 1 && words.iter().all(|word| lines[0].contains(word)),
        "{lines:?}"
    );
}

fn project() -> PathBuf {
    let path = folder().join("project");
    if fs::create_dir(&path).is_ok() {
        fs::write(path.join("source"), "text").unwrap();
    }
    path
}

#[test]
fn a_function_that_writes_where_it_watches_is_told_of_the_file() {
    on(BOTH, || {
        #[cached(watch_content = path)]
        fn watching(path: &Path) {
            fs::write(path.join("output"), "the same").unwrap();
        }
        #[cached]
        fn depending(path: &Path) {
            chi::depend_on_file(path);
            fs::write(path.join("output"), "the same").unwrap();
        }
        expect_warning(&["watching", "output", "write elsewhere"], || {
            watching(&project())
        });
        expect_warning(&["depending", "output", "write elsewhere"], || {
            depending(&project())
        });
    });
}

#[test]
fn a_pipe_is_never_taken_for_unchanged_and_is_named() {
    on(BOTH, || {
        #[cached(watch = path)]
        fn watching(path: &Path) -> u32 {
            run()
        }
        let mkfifo = std::process::Command::new("mkfifo")
            .arg(project().join("control"))
            .status();
        assert!(mkfifo.unwrap().success());
        expect_warning(&["watching", "control", "a pipe"], || watching(&project()));
        assert_eq!(runs(), 10);
    });
}

#[test]
fn chis_own_stores_and_circles_of_links_are_no_reason_to_compute_or_to_warn() {
    on(MEMORY, || {
        #[cached(watch = path, driver = "file", root_dir = project().join(".cache/chi"))]
        fn below(path: &Path) -> u32 {
            run()
        }
        #[cached(watch_content = path, driver = "mmap", cache_size = "1 MB", root_dir = project())]
        fn beside(path: &Path) -> u32 {
            run()
        }
        std::os::unix::fs::symlink(".", project().join("again")).unwrap();
        let lines = logged(Level::Warn, || {
            assert_eq!([(); 3].map(|()| below(&project())), [1; 3]);
            assert_eq!([(); 3].map(|()| beside(&project())), [2; 3]);
        });
        assert_eq!(lines, [""; 0]);
        fs::write(project().join("the user's.mmap"), "text").unwrap();
        assert_eq!(beside(&project()), 3);
    });
}

#[test]
fn a_result_that_never_fits_is_told_of() {
    on(&["memory", "file"], || {
        #[cached(max_size = "1 KB")]
        fn limited() -> String {
            "x".repeat(2000)
        }
        #[cached(driver = "mmap", buckets = 4, bucket_size = "8 KB")]
        fn mapped() -> String {
            "x".repeat(20_000)
        }
        expect_warning(&["limited", "too large", "`max_size`"], limited);
        expect_warning(&["mapped", "too large", "`bucket_size`"], mapped);
    });
}

#[test]
fn an_expires_at_that_has_passed_is_told_of() {
    on(BOTH, || {
        #[cached(expires_at = chi::Clock::now(&*CLOCK) + std::time::Duration::from_secs(10))]
        fn daily() {}
        assert_eq!(logged(Level::Warn, daily), [""; 0]);
        advance(10);
        expect_warning(
            &["daily", "`expires_at` has passed", "`expires_with`"],
            daily,
        );
    });
}

#[test]
fn a_function_that_invalidates_its_own_tag_is_told() {
    on(BOTH, || {
        // Apart from the body, or the whole program would be known to have tags.
        fn change_own_input() {
            chi::tag("own");
            restless_cache().invalidate_tag("own").unwrap();
        }
        #[cached(controls)]
        fn restless() {
            change_own_input();
        }
        #[cached(controls)]
        fn forgetful() {
            forgetful_invalidate().unwrap();
        }
        expect_warning(&["restless", "outdated before it ends"], restless);
        expect_warning(&["forgetful", "the key was removed"], forgetful);
    });
}

#[test]
fn one_clear_during_many_computations_brings_no_warning() {
    on(BOTH, || {
        #[cached(controls)]
        fn nested(depth: u8) {
            match depth {
                0 => nested_clear().unwrap(),
                _ => nested(depth - 1),
            }
        }
        assert_eq!(logged(Level::Warn, || nested(40)), [""; 0]);
    });
}

#[test]
fn a_closure_as_a_type_argument_is_told_of_where_it_costs_entries() {
    on(&["file"], || {
        #[cached(skip(step))]
        fn apply(step: impl Fn() -> u8) -> u8 {
            step()
        }
        expect_warning(&["apply", "closure"], || apply(|| 1) + apply(|| 2));
    });
}

#[test]
fn a_result_that_holds_an_rc_is_told_to_use_arc() {
    on(MEMORY, || {
        #[derive(Clone, Serialize, Deserialize)]
        struct Tree(Vec<std::rc::Rc<str>>);
        #[cached]
        fn tree() -> Tree {
            Tree(vec!["leaf".into()])
        }
        expect_warning(&["tree", "`Rc`", "`Arc`"], tree);
    });
}

#[test]
fn what_the_author_has_asked_for_brings_no_warning() {
    on(BOTH, || {
        #[derive(Serialize, Deserialize)]
        struct NoClone(u8);
        #[cached(cache_if = |_| false)]
        fn choosy() {}
        #[cached(expires_in = 0)]
        fn fleeting() {}
        #[cached(watch = path)]
        fn edited(path: &Path) -> NoClone {
            NoClone(0)
        }
        let round = |round: u8| {
            fs::write(project().join("source"), [round]).unwrap();
            choosy();
            fleeting();
            edited(&project());
        };
        assert_eq!(logged(Level::Warn, || (0..10).for_each(round)), [""; 0]);
    });
}

#[test]
fn a_miss_says_whether_the_file_the_code_or_the_type_has_changed() {
    fn release() -> String {
        std::env::var("RELEASE").unwrap_or_default()
    }
    #[cached(watch = project(), release = release())]
    fn watching() {}
    let misses = |call: fn()| {
        logged(Level::Debug, call)
            .into_iter()
            .find(|it| it.contains("miss (") && !it.contains("hostname()"))
    };
    with_peers(
        &["file"],
        |_| misses(watching).unwrap(),
        || {
            watching();
            fs::write(project().join("source"), "edited text").unwrap();
            let line = misses(watching).unwrap();
            assert!(
                line.contains("watched file") && line.contains("source"),
                "{line}"
            );
            assert!(
                Peer::with(&[("RELEASE", "2")])
                    .ask("call")
                    .ends_with("miss (edited)")
            );

            fn as_text() {
                chi::cache("typed")
                    .unwrap()
                    .compute("k", (), || "text".to_owned());
            }
            chi::cache("typed").unwrap().compute("k", (), || 1);
            assert!(
                misses(as_text)
                    .unwrap()
                    .ends_with("miss (the result's type changed)")
            );
            assert_eq!(faults().len(), 1);
        },
    );
}
