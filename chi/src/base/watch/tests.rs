use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::time::Duration;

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
    assert_ne!(state_of(endless), state_of(endless));
    assert!(why_unknowable(endless).unwrap().ends_with("it is a device"));
    assert_eq!(
        content_of("/dev/null".as_ref()),
        content_of("/dev/null".as_ref())
    );
}

#[test]
fn a_recent_stamp_in_whole_seconds_vouches_for_nothing() {
    let seconds = UNIX_EPOCH.elapsed().unwrap().as_secs();
    let ago = |ago| UNIX_EPOCH + Duration::from_secs(seconds + 1 - ago);
    assert_eq!([outwait(ago(0)), outwait(ago(60))], [false, true]);
}

#[test]
fn a_socket_is_only_a_name_in_its_folder() {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("socket");
    let _listener = std::os::unix::net::UnixListener::bind(&socket).unwrap();
    assert_eq!(content_of(folder.path()), content_of(folder.path()));
    assert_ne!(state_of(&socket), state_of(&socket));
}

#[test]
#[cfg(target_os = "linux")]
fn a_file_of_the_kernels_is_read() {
    let name = Path::new("/proc/thread-self/comm");
    each_is_seen(
        name,
        &[&|| fs::write(name, "first").unwrap(), &|| {
            fs::write(name, "other").unwrap()
        }],
    );
}

#[test]
fn a_write_through_a_mapping_changes_the_content() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(1 << 20).unwrap();
    let mapping = memmap2::MmapRaw::map_raw(file.as_file()).unwrap();
    let contents = HashSet::from([1, 2, 3].map(|byte| {
        // SAFETY: the mapping is writable, has this byte, and no reference to it exists.
        #[allow(unsafe_code)]
        unsafe {
            mapping.as_mut_ptr().write_volatile(byte);
        }
        content_of(file.path())
    }));
    assert_eq!(contents.len(), 3);
}

#[test]
fn a_commit_shows_in_the_log_and_again_in_the_index() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    let write = |name, byte| fs::write(at(name), [byte; 200]).unwrap();
    write("real.db", 0);
    symlink("real.db", at("link.db")).unwrap();
    for (round, path) in [(10, at("real.db")), (20, at("link.db")), (30, at(""))] {
        each_is_seen(
            &path,
            &[
                &|| write("real.db-wal", round),
                &|| write("real.db-shm", round),
                &|| write("real.db-shm", round + 1),
            ],
        );
        // Readers write to the rest of the index.
        let before = state_of(&path);
        let index = File::options().append(true).open(at("real.db-shm"));
        io::Write::write_all(&mut index.unwrap(), b"a reader's mark").unwrap();
        assert_eq!(state_of(&path), before);
    }
}

#[test]
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn the_programs_lock_on_a_file_outlasts_every_look() {
    use std::os::fd::AsRawFd;

    let ask = |file: &File, command| {
        // SAFETY: a `flock` is integers. The descriptor is open, and the call reads and writes one `flock`.
        unsafe {
            let mut whole: libc::flock = std::mem::zeroed();
            whole.l_type = libc::F_WRLCK as libc::c_short;
            assert_eq!(libc::fcntl(file.as_raw_fd(), command, &raw mut whole), 0);
            whole.l_type != libc::F_UNLCK as libc::c_short
        }
    };
    let folder = tempfile::tempdir().unwrap();
    let files = Vec::from_iter(
        (0..10).map(|number| File::create(folder.path().join(format!("{number}.mmap"))).unwrap()),
    );
    files.iter().for_each(|file| _ = ask(file, libc::F_SETLK));
    for _ in 0..3 {
        assert_ne!(state_of(folder.path()), content_of(folder.path()));
        assert!(files.iter().all(|file| ask(file, libc::F_OFD_GETLK)));
    }
}

#[test]
fn a_log_that_is_given_its_owner_again_has_not_changed() {
    let folder = tempfile::tempdir().unwrap();
    let [database, log] = ["db", "db-wal"].map(|name| folder.path().join(name));
    fs::write(&database, "rows")
        .and(fs::write(&log, "commit"))
        .unwrap();
    let before = state_of(&database);
    std::os::unix::fs::chown(&log, None, None).unwrap();
    assert_eq!(state_of(&database), before);
}
