//! A broken cache never breaks the program, and is never silent.

use std::fs;
use std::sync::atomic::Ordering;

use chi::ErrorKind;

use crate::stage::*;
use crate::wrapper::IS_FULL;

#[cached]
fn text() -> String {
    format!("the value of run {}", run())
}

fn kinds() -> Vec<ErrorKind> {
    let mut kinds: Vec<_> = faults().iter().map(chi::Error::kind).collect();
    kinds.dedup();
    kinds
}

#[test]
fn a_root_that_cannot_be_written_is_reported() {
    on(SHARED, || {
        // A file where a folder should be stops even the superuser.
        #[cached(root_dir = folder().join("file/cache"))]
        fn f() -> u32 {
            ran(7)
        }
        fs::write(folder().join("file"), "").unwrap();
        assert_eq!((f(), f(), kinds()), (7, 7, vec![ErrorKind::Store]));
    });
}

#[test]
fn a_full_disk_is_reported_and_storing_resumes() {
    on(&["wrapped"], || {
        IS_FULL.store(true, Ordering::SeqCst);
        assert_eq!(
            [text(), text()],
            ["the value of run 1", "the value of run 2"]
        );
        assert_eq!(kinds(), [ErrorKind::Store]);
        IS_FULL.store(false, Ordering::SeqCst);
        assert_eq!([text(), text()], ["the value of run 3"; 2]);
    });
}

#[test]
fn a_damaged_or_truncated_entry_is_a_reported_miss_and_is_replaced() {
    on(&["file"], || {
        let damages: [fn(&mut Vec<u8>, usize); 2] = [|bytes, at| bytes[at] ^= 1, Vec::truncate];
        for (damage, run) in damages.into_iter().zip(2..) {
            text();
            for file in files() {
                let mut bytes = fs::read(&file).unwrap();
                if let Some(at) = bytes.windows(9).position(|part| part == b"the value") {
                    damage(&mut bytes, at);
                    fs::write(file, bytes).unwrap();
                }
            }
            assert_eq!(
                [text(), text()],
                [(); 2].map(|()| format!("the value of run {run}"))
            );
            assert_eq!(kinds(), [ErrorKind::Damaged]);
        }
    });
}

#[derive(Deserialize)]
struct Stubborn(u32);

impl Serialize for Stubborn {
    fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
        Err(serde::ser::Error::custom("it will not"))
    }
}

#[test]
fn a_value_that_fails_to_serialize_is_returned_and_reported() {
    on(&["memory", "file", "layered"], || {
        #[cached(ns = "stubborn")]
        fn f() -> Stubborn {
            Stubborn(run())
        }
        assert_eq!(f().0, 1);
        let [fault] = &faults()[..] else {
            panic!("expected one fault")
        };
        assert_eq!(
            (fault.kind(), fault.namespace()),
            (ErrorKind::Encode, Some("stubborn"))
        );
        assert!(fault.to_string().contains("it will not"), "{fault}");
    });
}

#[test]
fn an_argument_that_fails_to_serialize_runs_uncached() {
    on(BOTH, || {
        #[cached]
        fn f(argument: &Stubborn) -> u32 {
            argument.0
        }
        assert_eq!(
            (f(&Stubborn(1)), f(&Stubborn(2)), kinds()),
            (1, 2, vec![ErrorKind::Key])
        );
    });
}

#[test]
fn a_bad_option_that_shows_only_at_run_time_runs_uncached() {
    on(MEMORY, || {
        #[cached(expires_in = String::from("soon"))]
        fn f() -> u32 {
            run()
        }
        assert_eq!((f(), f(), kinds()), (1, 2, vec![ErrorKind::Config]));
    });
}

#[test]
fn a_function_may_have_its_own_policy_for_faults() {
    on(&["file"], || {
        #[cached(on_set_error = "ignore")]
        fn quiet() -> Stubborn {
            Stubborn(1)
        }
        #[cached(on_set_error = "panic")]
        fn loud() -> Stubborn {
            Stubborn(2)
        }
        assert_eq!(quiet().0, 1);
        assert!(std::panic::catch_unwind(loud).is_err());
        assert!(
            std::panic::catch_unwind(loud).is_err(),
            "the key is free again"
        );
    });
}

#[cfg(target_os = "linux")]
#[test]
fn a_damaged_value_in_a_mapped_file_is_one_reported_miss() {
    use std::os::unix::fs::FileExt;

    on(&["mmap"], || {
        #[cached(cache_size = "64k")]
        fn text() -> String {
            format!("the value of run {}", run())
        }
        assert_eq!([text(), text()], ["the value of run 1"; 2]);
        let path = files().pop().unwrap();
        let bytes = fs::read(&path).unwrap();
        let at = bytes.windows(9).position(|part| part == b"the value");
        let file = fs::File::options().write(true).open(path).unwrap();
        file.write_all_at(b"T", at.unwrap() as u64).unwrap();
        assert_eq!([text(), text()], ["the value of run 2"; 2]);
        let kinds: Vec<_> = faults().iter().map(chi::Error::kind).collect();
        assert_eq!(kinds, [ErrorKind::Damaged]);
    });
}
