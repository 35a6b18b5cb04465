//! Names, folders and permissions for the drivers that keep files.

use std::fmt::Write;
use std::fs::{DirBuilder, File, OpenOptions};
use std::io;
use std::path::Path;

use sha2::{Digest, Sha256};

use super::Settings;
use crate::base::{Error, ErrorKind, Result};

const MAX_NAME_LEN: usize = 120;
const EMPTY_NAME: &str = "%";
/// What a shortened name keeps of its text, before `~` and 64 digits of SHA-256.
const KEPT_LEN: usize = MAX_NAME_LEN - 65;

/// One path component for any text, distinct for distinct texts on every file system.
///
/// `a-z`, `0-9`, `_` and `-` stand for themselves, `+a` for `A`, `,` for `::` and `%2f` for any
/// other byte. There is never a dot, so a caller can add an extension without ambiguity.
pub(crate) fn safe_name(text: &str) -> String {
    if text.is_empty() {
        return EMPTY_NAME.to_owned();
    }
    let mut name = String::with_capacity(text.len());
    let mut must_escape = text.starts_with('-') || is_windows_device(text);
    let mut bytes = text.bytes().peekable();
    while let Some(byte) = bytes.next().filter(|_| name.len() <= MAX_NAME_LEN) {
        match byte {
            b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-' if !must_escape => name.push(byte.into()),
            b'A'..=b'Z' => name.extend(['+', byte.to_ascii_lowercase().into()]),
            b':' if bytes.next_if_eq(&b':').is_some() => name.push(','),
            _ => _ = write!(name, "%{byte:02x}"),
        }
        must_escape = false;
    }
    if name.len() > MAX_NAME_LEN {
        name.truncate(KEPT_LEN);
        name.push('~');
        for byte in Sha256::digest(text) {
            _ = write!(name, "{byte:02x}");
        }
    }
    name
}

/// The text behind a [`safe_name`], unless it was shortened or is no such name.
pub(crate) fn original_name(name: &str) -> Option<String> {
    if name == EMPTY_NAME {
        return Some(String::new());
    }
    let mut text = Vec::with_capacity(name.len());
    let mut bytes = name.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'+' => text.push(bytes.next()?.to_ascii_uppercase()),
            b',' => text.extend(b"::"),
            b'%' => {
                let mut digit = || char::from(bytes.next()?).to_digit(16);
                text.push((digit()? * 16 + digit()?) as u8);
            }
            _ => text.push(byte),
        }
    }
    String::from_utf8(text)
        .ok()
        .filter(|text| safe_name(text) == name)
}

fn is_windows_device(text: &str) -> bool {
    matches!(
        text.as_bytes(),
        b"con"
            | b"prn"
            | b"aux"
            | b"nul"
            | [b'c', b'o', b'm', b'0'..=b'9']
            | [b'l', b'p', b't', b'0'..=b'9']
    )
}

/// The permissions of new files and folders. They have no effect outside Unix.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Modes {
    /// The `file_mode` option, which holds whatever the umask.
    exact: Option<u32>,
}

impl Modes {
    pub(crate) fn from_settings(settings: &Settings) -> Self {
        Self {
            exact: settings.file_mode,
        }
    }

    /// The mode of a file.
    pub(crate) fn file(self) -> u32 {
        self.exact.unwrap_or(0o600)
    }

    /// The mode of a folder: whoever may read or write the files may enter.
    #[cfg_attr(not(unix), allow(dead_code))]
    pub(crate) fn folder(self) -> u32 {
        let file = self.file();
        file | (file & 0o444) >> 2 | (file & 0o222) >> 1
    }

    /// Creates a file with this mode, open to read and write. It is an error if `path` exists.
    pub(crate) fn create_new(self, path: &Path) -> io::Result<File> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create_new(true);
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, self.file());
        let file = options.open(path)?;
        #[cfg(unix)]
        if let Some(mode) = self.exact {
            file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(mode))?;
        }
        Ok(file)
    }

    /// Opens a file to read and write, first creating it with this mode if it is missing. On
    /// Unix a symbolic link is refused.
    pub(crate) fn open_or_create(self, path: &Path) -> io::Result<File> {
        let mut options = OpenOptions::new();
        options.read(true).write(true);
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::custom_flags(&mut options, libc::O_NOFOLLOW);
        match options.open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => match self.create_new(path) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => options.open(path),
                created => created,
            },
            opened => opened,
        }
    }

    /// Creates one folder with this mode. It is an error if `path` exists.
    #[cfg(unix)]
    pub(crate) fn create_dir(self, path: &Path) -> io::Result<()> {
        use std::os::unix::fs::{DirBuilderExt, PermissionsExt};

        DirBuilder::new().mode(self.folder()).create(path)?;
        if self.exact.is_none() {
            return Ok(());
        }
        // An inherited set-group-id bit is how a group shares a tree, so it stays.
        let inherited = path.metadata()?.permissions().mode() & 0o2000;
        std::fs::set_permissions(path, PermissionsExt::from_mode(self.folder() | inherited))
    }

    /// Creates one folder. It is an error if `path` exists.
    #[cfg(not(unix))]
    pub(crate) fn create_dir(self, path: &Path) -> io::Result<()> {
        DirBuilder::new().create(path)
    }
}

/// Creates `path` and its missing parents. Folders that exist keep their permissions.
pub(crate) fn create_dirs(path: &Path, modes: Modes) -> io::Result<()> {
    let create = || match modes.create_dir(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound && path.is_dir() => Ok(()),
        outcome => outcome,
    };
    match (create(), path.parent()) {
        (Err(error), Some(parent)) if error.kind() == io::ErrorKind::NotFound => {
            create_dirs(parent, modes)?;
            create()
        }
        (outcome, _) => outcome,
    }
}

/// Opens a file to read, neither following a link nor waiting on a FIFO.
pub(crate) fn open_to_read(path: &Path) -> io::Result<File> {
    open_plain(OpenOptions::new().read(true), path)
}

/// Like [`open_to_read`], but to write as well.
pub(crate) fn open_to_write(path: &Path) -> io::Result<File> {
    open_plain(OpenOptions::new().read(true).write(true), path)
}

#[cfg(unix)]
fn open_plain(options: &mut OpenOptions, path: &Path) -> io::Result<File> {
    open_flagged(options, path, 0)
}

#[cfg(unix)]
pub(crate) fn open_flagged(options: &mut OpenOptions, path: &Path, more: i32) -> io::Result<File> {
    use std::os::unix::fs::OpenOptionsExt;
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | more;
    options.custom_flags(flags).open(path)
}

#[cfg(not(unix))]
fn open_plain(options: &mut OpenOptions, path: &Path) -> io::Result<File> {
    if !path.symlink_metadata()?.is_file() {
        return Err(io::Error::other("not a plain file"));
    }
    options.open(path)
}

#[cfg(unix)]
pub(crate) fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, buffer, offset)
}

#[cfg(not(unix))]
pub(crate) fn read_at(mut file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    io::Seek::seek(&mut file, io::SeekFrom::Start(offset))?;
    io::Read::read_exact(&mut file, buffer)
}

#[cfg(unix)]
pub(crate) fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    std::os::unix::fs::FileExt::write_all_at(file, bytes, offset)
}

#[cfg(not(unix))]
pub(crate) fn write_at(mut file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    io::Seek::seek(&mut file, io::SeekFrom::Start(offset))?;
    io::Write::write_all(&mut file, bytes)
}

/// Refuses a write that would reach `end`, if the kernel would answer it with SIGXFSZ.
pub(crate) fn check_size_limit(end: u64) -> io::Result<()> {
    SizeLimit::current().check(end)
}

/// This process's limit on the size of a file, to check several writes against.
#[derive(Clone, Copy)]
pub(crate) struct SizeLimit(Option<u64>);

impl SizeLimit {
    pub(crate) fn current() -> Self {
        Self(file_size_limit())
    }

    pub(crate) fn check(self, end: u64) -> io::Result<()> {
        match self.0 {
            Some(limit) if limit < end => Err(io::Error::new(
                io::ErrorKind::FileTooLarge,
                format!("no space for {end} bytes: this process's file size limit is {limit}"),
            )),
            _ => Ok(()),
        }
    }
}

#[cfg(unix)]
#[allow(unsafe_code)]
#[allow(
    clippy::useless_conversion,
    reason = "`rlim_t` differs between systems"
)]
fn file_size_limit() -> Option<u64> {
    let mut limit = libc::rlimit {
        rlim_cur: libc::RLIM_INFINITY,
        rlim_max: libc::RLIM_INFINITY,
    };
    // SAFETY: `getrlimit` writes one `rlimit` through the pointer, or nothing if it fails.
    unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &raw mut limit) };
    let is_limited = limit.rlim_cur != libc::RLIM_INFINITY;
    limit.rlim_cur.try_into().ok().filter(|_| is_limited)
}

#[cfg(not(unix))]
fn file_size_limit() -> Option<u64> {
    None
}

/// Turns a failed file operation into an error that says what was tried, and where.
pub(crate) trait IoContext<T> {
    /// The message reads `cannot {action} "{path}": {cause}`.
    fn context(self, action: &str, path: &Path) -> Result<T>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn context(self, action: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| {
            Error::new(ErrorKind::Store, format!("cannot {action} {path:?}")).with_cause(cause)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn names_are_readable_and_stay_in_their_folder() {
        for (text, name) in [
            ("reports", "reports"),
            ("app::User::load", "app,+user,load"),
            ("../x", "%2e%2e%2fx"),
            ("c:\\", "c%3a%5c"),
            ("", "%"),
            ("nul", "%6eul"),
            ("com1", "%63om1"),
            ("-rf", "%2drf"),
            ("é", "%c3%a9"),
        ] {
            assert_eq!(safe_name(text), name);
            assert_eq!(original_name(name).as_deref(), Some(text));
        }
    }

    #[test]
    fn distinct_texts_get_distinct_short_lower_case_names() {
        let alphabet: Vec<char> = "aA:,+%~./\0é\u{301}e2f ".chars().collect();
        let mut rng = fastrand::Rng::with_seed(1);
        let mut seen = HashMap::new();
        for _ in 0..5000 {
            let mut text = "x".repeat(rng.usize(..2) * 112);
            text.extend((0..rng.usize(..6)).filter_map(|_| rng.choice(&alphabet)));
            let name = safe_name(&text);
            assert!(name.len() <= MAX_NAME_LEN && name.is_ascii());
            assert_eq!(name, name.to_lowercase());
            let inverse = (!name.contains('~')).then(|| text.clone());
            assert_eq!(original_name(&name), inverse);
            assert_eq!(*seen.entry(name).or_insert(text.clone()), text);
        }
    }

    #[test]
    fn foreign_names_have_no_original() {
        for name in ["", "notes.txt", "Photos", "%61", "%f", "%ff", "+"] {
            assert_eq!(original_name(name), None, "{name}");
        }
    }

    #[cfg(unix)]
    #[test]
    fn files_are_private_unless_a_mode_is_given() {
        use std::os::unix::fs::PermissionsExt;

        let mode = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o777;
        for (exact, file, folder) in [
            (None, 0o600, 0o700),
            (Some(0o666), 0o666, 0o777),
            (Some(0o640), 0o640, 0o750),
        ] {
            let root = tempfile::tempdir().unwrap();
            let (modes, inner) = (Modes { exact }, root.path().join("a/b"));
            create_dirs(&inner, modes).unwrap();
            modes.open_or_create(&inner.join("f")).unwrap();
            assert_eq!(mode(&root.path().join("a")), folder);
            assert_eq!(mode(&inner), folder);
            assert_eq!(mode(&inner.join("f")), file);
        }
    }
}
