//! What is at a path, as a number that changes when that does.
//!
//! Both functions take a file, or a folder with all that is under it, and follow links. What is
//! missing or forbidden is a state like any other. Where they cannot tell, the number is a fresh
//! one, which matches nothing.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File, Metadata};
use std::hash::{Hash, Hasher};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use twox_hash::XxHash3_64;

use super::fork::PerProcess;
use super::platform::{HAS_SYSTEM, unique_number};
use super::stamp::FileStamp;
use super::{Error, Result};

/// The state of `path` by what the file system says of it: which files are there, their sizes and
/// when they last changed.
///
/// Straight after a change this waits for the next tick of the file system's clock, a few
/// milliseconds, because a further change within the same tick would look like none.
pub(crate) fn state_of(path: &Path) -> u64 {
    /// Unpacking such a file again is no change, if it has the same bytes and is given the same time.
    const SMALL: u64 = 4096;

    let (mut state, mut newest) = (XxHash3_64::new(), UNIX_EPOCH);
    write_bytes(&mut state, path.as_os_str().as_encoded_bytes());
    let walked = walk(path, &mut state, |state, at, found| {
        let (modified, FileStamp { identity, changed }) =
            (found.modified()?, FileStamp::of(at, found)?);
        (identity, found.len(), modified).hash(state);
        // No other file is opened: to close one ends the program's own `fcntl` locks on it.
        if at == path && found.is_file() && found.len() <= SMALL && modified != changed {
            return write_content(state, at).map(drop);
        }
        changed.hash(state);
        newest = newest.max(changed);
        Ok(())
    });
    match walked {
        Ok(()) if outwait(newest) => state.finish(),
        _ => unique_number(),
    }
}

/// The state of `path` by the bytes of its files, and their names inside a folder.
pub(crate) fn content_of(path: &Path) -> u64 {
    /// Less than this is as soon read as asked about.
    const WORTH_REMEMBERING: u64 = 64 << 10;
    const MOST_REMEMBERED: usize = 1024;
    /// For each path, its last [`state_of`] and the content that it had then.
    static KNOWN: PerProcess<Mutex<HashMap<PathBuf, (u64, u64)>>> = PerProcess::new();

    let known =
        || (KNOWN.get_or_init(Mutex::default).lock()).unwrap_or_else(PoisonError::into_inner);
    let state = state_of(path);
    if let Some(&(_, content)) = known().get(path).filter(|(then, _)| *then == state) {
        return content;
    }
    let (mut content, mut size) = (XxHash3_64::new(), 0);
    let walked = walk(path, &mut content, |content, at, found| {
        if found.is_file() {
            size += write_content(content, at)?;
        } else if !found.is_dir() && !found.is_symlink() {
            // To read a pipe or a device would take its bytes from the program.
            return Err(io::ErrorKind::Unsupported.into());
        }
        Ok(())
    });
    if walked.is_err() {
        return unique_number();
    }
    if size >= WORTH_REMEMBERING && state_of(path) == state {
        let mut known = known();
        if known.len() >= MOST_REMEMBERED {
            known.clear();
        }
        known.insert(path.to_owned(), (state, content.finish()));
    }
    content.finish()
}

/// Hashes the names under `root`, in order, and lets `visit` add what it wants of each thing. A
/// link is visited, and then what it leads to. One folder is open at a time.
fn walk(
    root: &Path,
    hash: &mut XxHash3_64,
    mut visit: impl FnMut(&mut XxHash3_64, &Path, &Metadata) -> io::Result<()>,
) -> io::Result<()> {
    let (mut pending, mut entered) = (vec![root.to_owned()], HashSet::new());
    while let Some(path) = pending.pop() {
        let name = path.strip_prefix(root).unwrap_or(&path);
        write_bytes(hash, name.as_os_str().as_encoded_bytes());
        let mut look = || {
            let mut found = path.symlink_metadata()?;
            if found.is_symlink() {
                visit(hash, &path, &found)?;
                found = path.metadata()?;
            }
            hash.write_u8(found.is_dir().into());
            visit(hash, &path, &found)?;
            if !found.is_dir() {
                return Ok(());
            }
            // Links can lead in a circle.
            if !entered.insert(path.canonicalize()?) {
                write_bytes(
                    hash,
                    path.read_link()
                        .unwrap_or_default()
                        .as_os_str()
                        .as_encoded_bytes(),
                );
                return Ok(());
            }
            let first = pending.len();
            for item in fs::read_dir(&path)? {
                pending.push(item?.path());
            }
            pending[first..].sort_unstable();
            Ok(())
        };
        match look() {
            Ok(()) => {}
            Err(error) => write_bytes(hash, lasting_cause(&error).ok_or(error)?.as_bytes()),
        }
    }
    Ok(())
}

/// What the error says of the path, unless it says more of the moment, as a lack of descriptors does.
fn lasting_cause(error: &io::Error) -> Option<&'static str> {
    #[cfg(unix)]
    if error.raw_os_error() == Some(libc::ELOOP) {
        return Some("circular");
    }
    match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => Some("missing"),
        io::ErrorKind::PermissionDenied => Some("forbidden"),
        _ => None,
    }
}

fn write_bytes(hash: &mut XxHash3_64, bytes: &[u8]) {
    hash.write(&(bytes.len() as u64).to_le_bytes());
    hash.write(bytes);
}

/// Returns the file's length.
fn write_content(hash: &mut XxHash3_64, path: &Path) -> io::Result<u64> {
    struct Sink(XxHash3_64);

    impl io::Write for Sink {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.write(bytes);
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    let mut sink = Sink(XxHash3_64::new());
    let len = io::copy(File::open(path)?.by_ref(), &mut sink)?;
    hash.write(&sink.0.finish().to_le_bytes());
    Ok(len)
}

/// Waits until no further change could be stamped with the time `changed`. Returns `false` if that
/// would take long.
fn outwait(changed: SystemTime) -> bool {
    /// Longer than any system's tick.
    const TICK: Duration = Duration::from_millis(20);
    /// The step of the coarsest file systems.
    const COARSE_STEP: Duration = Duration::from_secs(2);

    // A stamp far ahead is from another machine's clock, or from before this one was set back.
    let is_within = |span| changed <= stamp_now() + COARSE_STEP && stamp_now() <= changed + span;
    let since_1970 = changed.duration_since(UNIX_EPOCH).unwrap_or_default();
    if since_1970.subsec_nanos() == 0 {
        return !is_within(COARSE_STEP);
    }
    let lag = if cfg!(target_os = "linux") {
        Duration::ZERO
    } else {
        TICK
    };
    let start = Instant::now();
    while is_within(lag) && start.elapsed() < TICK {
        std::thread::sleep(Duration::from_micros(500));
    }
    true
}

/// The earliest time that a change made now could be stamped with.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn stamp_now() -> SystemTime {
    // SAFETY: a `timespec` is integers, and `clock_gettime` writes one through the pointer.
    let now = unsafe {
        let mut now: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(libc::CLOCK_REALTIME_COARSE, &raw mut now);
        now
    };
    UNIX_EPOCH + Duration::new(now.tv_sec.max(0) as u64, now.tv_nsec as u32)
}

#[cfg(not(target_os = "linux"))]
fn stamp_now() -> SystemTime {
    SystemTime::now()
}

/// Refuses `what`, which looks at a path, where there are none.
pub(crate) fn require_files(what: &str) -> Result<()> {
    match HAS_SYSTEM {
        true => Ok(()),
        false => Err(Error::unsupported(format!(
            "{what} needs files, and this platform has none"
        ))),
    }
}

#[cfg(all(test, unix))]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    /// As from an archive in which every file has the same time.
    fn unpack(path: &Path, text: &str) {
        fs::write(path, text).unwrap();
        let file = File::options().write(true).open(path).unwrap();
        file.set_modified(UNIX_EPOCH + Duration::from_secs(1))
            .unwrap();
    }

    /// Checks that each of the `edits`, none of which undoes another, gives `path` a new state.
    fn each_is_seen(path: &Path, edits: &[&dyn Fn()]) {
        let both = || [state_of(path), content_of(path)];
        let mut seen = HashSet::from(both());
        for (place, edit) in edits.iter().enumerate() {
            edit();
            let now = both();
            assert!(now.iter().all(|state| seen.insert(*state)), "edit {place}");
            assert_eq!(both(), now, "edit {place}");
        }
    }

    #[test]
    fn a_file_is_seen_to_change_whatever_its_size_and_time() {
        for len in [1, 100_000] {
            let folder = tempfile::tempdir().unwrap();
            let [path, other] = ["watched", "other"].map(|name| folder.path().join(name));
            let text = |letter: &str| letter.repeat(len);
            each_is_seen(
                &path,
                &[
                    &|| fs::write(&path, text("a")).unwrap(),
                    &|| fs::write(&path, text("b")).unwrap(),
                    &|| unpack(&path, &text("c")),
                    &|| unpack(&path, &text("d")),
                    &|| {
                        unpack(&other, &text("e"));
                        fs::rename(&other, &path).unwrap();
                    },
                    &|| {
                        unpack(&other, &text("f"));
                        fs::remove_file(&path).unwrap();
                        symlink(&other, &path).unwrap();
                    },
                    &|| unpack(&other, &text("g")),
                ],
            );
        }
    }

    #[test]
    fn a_folder_is_all_that_is_under_it() {
        let folder = tempfile::tempdir().unwrap();
        let at = |name: &str| folder.path().join(name);
        each_is_seen(
            &at("in"),
            &[
                &|| fs::create_dir(at("in")).unwrap(),
                &|| fs::create_dir(at("in/deep")).unwrap(),
                &|| unpack(&at("in/deep/a"), "1"),
                &|| unpack(&at("in/deep/a"), "2"),
                &|| fs::rename(at("in/deep/a"), at("in/deep/b")).unwrap(),
                &|| fs::rename(at("in/deep/b"), at("in/b")).unwrap(),
                &|| symlink("..", at("in/deep/up")).unwrap(),
                &|| symlink("circle", at("in/circle")).unwrap(),
                &|| symlink("../out", at("in/link")).unwrap(),
                &|| fs::create_dir(at("out")).unwrap(),
                &|| unpack(&at("out/c"), "3"),
                &|| fs::remove_file(at("in/b")).unwrap(),
            ],
        );
    }

    #[test]
    fn a_link_above_the_path_counts() {
        let folder = tempfile::tempdir().unwrap();
        let at = |name: &str| folder.path().join(name);
        let point_to = |name: &str| {
            fs::create_dir(at(name)).unwrap();
            unpack(&at(name).join("config"), name);
            symlink(name, at("next")).unwrap();
            fs::rename(at("next"), at("current")).unwrap();
        };
        each_is_seen(
            &at("current/config"),
            &[&|| point_to("a"), &|| point_to("b")],
        );
    }

    #[test]
    fn a_copy_has_the_same_content_and_another_state() {
        let [first, second] = [(); 2].map(|()| {
            let folder = tempfile::tempdir().unwrap();
            fs::create_dir(folder.path().join("deep")).unwrap();
            fs::write(folder.path().join("deep/a"), "text").unwrap();
            folder
        });
        assert_eq!(content_of(first.path()), content_of(second.path()));
        assert_ne!(state_of(first.path()), state_of(second.path()));
    }

    #[test]
    fn a_device_is_not_read_and_matches_nothing() {
        let endless = Path::new("/dev/zero");
        assert_ne!(content_of(endless), content_of(endless));
    }

    #[test]
    fn a_recent_stamp_in_whole_seconds_vouches_for_nothing() {
        let seconds = UNIX_EPOCH.elapsed().unwrap().as_secs();
        let ago = |ago| UNIX_EPOCH + Duration::from_secs(seconds + 1 - ago);
        assert_eq!([outwait(ago(0)), outwait(ago(60))], [false, true]);
    }
}
