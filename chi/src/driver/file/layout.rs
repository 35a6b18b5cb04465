//! Where a namespace keeps its files, and how to tell them from anything else.

use std::fs::{self, FileType};
use std::io::{self, Read, Write};
use std::path::{MAIN_SEPARATOR, Path, PathBuf};

use twox_hash::XxHash3_64;

use super::quota::READERS;
use super::sys;
pub(super) use crate::base::own_files::{NAMESPACE_SUFFIX, USER_SUFFIX};
use crate::base::{Error, Result};
use crate::driver::disk::{
    IoContext, Modes, check_size_limit, create_dirs, original_name, safe_name,
};
use crate::driver::{LeaseToken, Settings};

pub(super) const INDEX: &str = "index";
pub(super) const DRAFT_SUFFIX: &str = ".tmp";
pub(super) const LEASE_SUFFIX: &str = ".lease";
pub(super) const NOTE_SUFFIX: &str = ".note";
const ENTRY_SUFFIX: &str = ".entry";
const WORK: &str = "work";
/// Holds the text behind a folder name that was shortened.
const LABEL: &str = "name";

/// 256 folders: cheap to make for ten entries, and 4,000 files each for a million.
const DEFAULT_DEPTH: u32 = 2;
pub(super) const MAX_DEPTH: u32 = 8;

/// The hash of a key, which names its files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Id(pub(super) u64);

impl Id {
    const DIGITS: u32 = 16;

    pub(super) fn of(key: &[u8]) -> Self {
        Self(XxHash3_64::oneshot(key))
    }

    pub(super) fn random() -> Self {
        Self(LeaseToken::random().get())
    }

    /// The id in a file name of sixteen digits and `suffix`.
    pub(super) fn in_name(name: &str, suffix: &str) -> Option<Self> {
        let digits = name.strip_suffix(suffix)?;
        let id = Self(u64::from_str_radix(digits, 16).ok()?);
        id.digits().eq(digits.chars()).then_some(id)
    }

    fn digits(self) -> impl Iterator<Item = char> {
        let digit = move |place| b"0123456789abcdef"[(self.0 >> (4 * place)) as usize & 15].into();
        (0..Self::DIGITS).rev().map(digit)
    }
}

/// Something that [`Layout::walk`] met.
pub(super) enum Found<'a> {
    /// Whatever has an entry's name and place.
    Entry { id: Id, depth: u32, path: &'a Path },
    /// One of the levels, after its contents.
    Folder(&'a Path),
}

/// The folder of one namespace.
pub(super) struct Layout {
    pub(super) folder: PathBuf,
    pub(super) index: PathBuf,
    /// Holds drafts and leases.
    pub(super) work: PathBuf,
    pub(super) depth: u32,
    pub(super) modes: Modes,
    /// The namespace, then the username if there is one: the texts behind `folder` and its parent.
    names: Vec<String>,
}

impl Layout {
    pub(super) fn new(settings: &Settings) -> Result<Self> {
        let depth = settings.depth.unwrap_or(DEFAULT_DEPTH.into());
        if depth > MAX_DEPTH.into() {
            let message = format!("`depth` is {depth}, but can be at most {MAX_DEPTH}");
            return Err(Error::config(message));
        }
        if let Some(mode) = settings.file_mode.filter(|mode| mode & !0o177 != 0o600) {
            return Err(Error::config(format!(
                "`file_mode` is {mode:#o}, but must be from 0o600 to 0o777, so that the owner can \
                 read and write"
            )));
        }
        let mut folder = settings.root_dir()?;
        if let Some(username) = &settings.username {
            folder.push(safe_name(username) + USER_SUFFIX);
        }
        folder.push(safe_name(&settings.namespace) + NAMESPACE_SUFFIX);
        let names = [&settings.namespace].into_iter().chain(&settings.username);
        Ok(Self {
            index: folder.join(INDEX),
            work: folder.join(WORK),
            folder,
            depth: depth as u32,
            modes: Modes::from_settings(settings),
            names: names.cloned().collect(),
        })
    }

    /// Where this cache keeps the entry `id`.
    pub(super) fn entry(&self, id: Id) -> PathBuf {
        self.entry_at(id, self.depth)
    }

    /// Where a cache of this `depth` keeps it. Every hit comes here, so it allocates once.
    pub(super) fn entry_at(&self, id: Id, depth: u32) -> PathBuf {
        const MAX_LEN: usize = (1 + 2 * MAX_DEPTH + Id::DIGITS) as usize + ENTRY_SUFFIX.len();
        let Some(folder) = self.folder.to_str() else {
            let mut below = String::new();
            push_entry_path(&mut below, id, depth);
            return self.folder.join(below);
        };
        let mut path = String::with_capacity(folder.len() + MAX_LEN);
        path.push_str(folder);
        path.push(MAIN_SEPARATOR);
        push_entry_path(&mut path, id, depth);
        path.into()
    }

    pub(super) fn work_file(&self, id: Id, suffix: &str) -> PathBuf {
        self.work.join(format!("{:016x}{suffix}", id.0))
    }

    pub(super) fn is_absent(&self) -> bool {
        (self.folder.metadata()).is_err_and(|error| sys::is_absent(&error))
    }

    /// Whether the folder certainly has no entry and no level.
    pub(super) fn is_bare(&self) -> bool {
        let is_fixture = |item: io::Result<fs::DirEntry>| {
            item.is_ok_and(|item| {
                [INDEX, WORK, LABEL]
                    .iter()
                    .any(|name| item.file_name() == *name)
            })
        };
        fs::read_dir(&self.folder).is_ok_and(|mut items| items.all(is_fixture))
    }

    /// The path of the index or of the work folder, if something of another kind is there.
    pub(super) fn obstacle(&self) -> Option<&Path> {
        let is_taken = |path: &Path, is_right: fn(&fs::Metadata) -> bool| {
            path.symlink_metadata().is_ok_and(|found| !is_right(&found))
        };
        let index = is_taken(&self.index, fs::Metadata::is_file).then_some(&*self.index);
        index.or_else(|| is_taken(&self.work, fs::Metadata::is_dir).then_some(&*self.work))
    }

    /// Makes whatever is missing of the namespace's fixed files and folders.
    pub(super) fn create(&self) -> Result<()> {
        self.obstacle().map_or(Ok(()), move_aside)?;
        create_dirs(&self.work, self.modes).context("create the folder", &self.work)?;
        for (text, folder) in self.names.iter().zip(self.folder.ancestors()) {
            let name = safe_name(text);
            if text_behind(&name, folder).is_none() {
                // Rivals write the same bytes, and a reader checks them against the name.
                let path = folder.join(LABEL);
                let write = |mut file: fs::File| {
                    check_size_limit(text.len() as u64)?;
                    file.write_all(text.as_bytes())?;
                    file.set_len(text.len() as u64)
                };
                (self.modes.open_or_create(&path).and_then(write)).context("write", &path)?;
            }
        }
        (self.modes.open_or_create(&self.index).map(drop)).context("create", &self.index)
    }

    /// Makes the levels above the entry `id`. Call it with the lock held.
    pub(super) fn create_levels(&self, id: Id) -> Result<()> {
        let mut path = self.folder.clone();
        for digit in id.digits().take(self.depth as usize) {
            path.push(digit.encode_utf8(&mut [0; 4]));
            match path.symlink_metadata() {
                Ok(found) if found.is_dir() => continue,
                Ok(_) => move_aside(&path)?,
                Err(_) => {}
            }
            (self.modes.create_dir(&path)).context("create the folder", &path)?;
        }
        Ok(())
    }

    /// Removes a file that others may have open. On some Windows file systems it would keep its
    /// name until they close it, so there it is first given a draft's.
    pub(super) fn unlink(&self, path: &Path) -> io::Result<()> {
        if cfg!(windows) {
            if let Some(draft) = self.retire(path) {
                _ = fs::remove_file(draft);
                return Ok(());
            }
        }
        sys::unlink(path)
    }

    /// Frees the name of the file at `path` by giving it a draft's, which is returned.
    fn retire(&self, path: &Path) -> Option<PathBuf> {
        let draft = self.work_file(Id::random(), DRAFT_SUFFIX);
        (path.is_file() && fs::rename(path, &draft).is_ok()).then_some(draft)
    }

    /// Gives `from` the name `to`, in one step if it can. Those same file systems do not replace
    /// an open file, so if its readers never pause, the name is free for a moment.
    pub(super) fn replace(&self, from: &Path, to: &Path) -> io::Result<()> {
        const TRIES: usize = 32;
        let is_in_use = |error: &io::Error| cfg!(windows) && !sys::is_absent(error);
        for _ in 0..TRIES {
            match fs::rename(from, to) {
                Err(error) if is_in_use(&error) => std::thread::yield_now(),
                outcome => return outcome,
            }
        }
        // It may be `from` that is held, and then the old file goes back.
        let retired = self.retire(to);
        let outcome = fs::rename(from, to);
        if let Some(old) = retired {
            _ = match outcome {
                Ok(()) => fs::remove_file(old),
                Err(_) => fs::rename(old, to),
            };
        }
        outcome
    }

    /// Removes whatever is where a cache of this `depth` keeps `id`. Call it with the lock held.
    pub(super) fn remove_entry(&self, id: Id, depth: u32) -> Result<()> {
        let path = self.entry_at(id, depth);
        let levels = || path.ancestors().skip(1).take(depth as usize);
        // What lies behind a link is not chi's to remove, but must not be served either.
        if let Some(link) = levels().filter(|level| level.is_symlink()).last() {
            return move_aside(link);
        }
        match self.unlink(&path) {
            Err(_) if path.symlink_metadata().is_ok_and(|found| found.is_dir()) => {
                fs::remove_dir(&path).or_else(|_| move_aside(&path))?;
            }
            outcome => outcome.context("remove", &path)?,
        }
        // The upper levels are few and soon needed again. Deeper ones would pile up.
        let deep_levels = depth.saturating_sub(DEFAULT_DEPTH) as usize;
        _ = levels().take(deep_levels).try_for_each(fs::remove_dir);
        Ok(())
    }

    /// Visits the entries of every depth, and the folders that hold them. It follows no link.
    pub(super) fn walk(&self, visit: &mut dyn FnMut(Found) -> Result<()>) -> Result<()> {
        self.walk_level(&self.folder, 0, visit)
    }

    fn walk_level(
        &self,
        folder: &Path,
        depth: u32,
        visit: &mut dyn FnMut(Found) -> Result<()>,
    ) -> Result<()> {
        for (name, kind) in list(folder)? {
            let path = &folder.join(&name);
            let is_level = matches!(name.as_bytes(), [b'0'..=b'9' | b'a'..=b'f']);
            if is_level && kind.is_dir() && depth < MAX_DEPTH {
                self.walk_level(path, depth + 1, visit)?;
                visit(Found::Folder(path))?;
            } else if let Some(id) = Id::in_name(&name, ENTRY_SUFFIX) {
                if self.entry_at(id, depth) == *path {
                    visit(Found::Entry { id, depth, path })?;
                }
            }
        }
        Ok(())
    }
}

fn push_entry_path(path: &mut String, id: Id, depth: u32) {
    for digit in id.digits().take(depth as usize) {
        path.extend([digit, MAIN_SEPARATOR]);
    }
    path.extend(id.digits());
    path.push_str(ENTRY_SUFFIX);
}

/// Frees a name that chi needs, without destroying what someone else put there.
fn move_aside(path: &Path) -> Result<()> {
    let aside = path.with_extension(format!("{:016x}.displaced", Id::random().0));
    fs::rename(path, aside).context("move aside", path)
}

/// The names and kinds of what is in `folder`: nothing, if it is missing.
pub(super) fn list(folder: &Path) -> Result<Vec<(String, FileType)>> {
    let _admission = READERS.admit();
    let describe =
        |item: fs::DirEntry| Some((item.file_name().into_string().ok()?, item.file_type().ok()?));
    let read = |items: fs::ReadDir| {
        let items = items.filter_map(|item| item.map(describe).transpose());
        items.collect()
    };
    match fs::read_dir(folder).and_then(read) {
        Err(error) if sys::is_absent(&error) => Ok(Vec::new()),
        outcome => outcome.context("list", folder),
    }
}

/// The namespaces or usernames, by `suffix`, that have a folder in `parent`, in order.
pub(super) fn named_folders(parent: &Path, suffix: &str) -> Result<Vec<(String, PathBuf)>> {
    let recognise = |(name, kind): (String, FileType)| {
        let stem = name.strip_suffix(suffix).filter(|_| kind.is_dir())?;
        let folder = parent.join(&name);
        Some((text_behind(stem, &folder)?, folder))
    };
    let mut folders: Vec<_> = list(parent)?.into_iter().filter_map(recognise).collect();
    folders.sort();
    Ok(folders)
}

fn text_behind(name: &str, folder: &Path) -> Option<String> {
    original_name(name).or_else(|| {
        let mut text = String::new();
        let mut label = sys::open_to_read(&folder.join(LABEL)).ok()?;
        label.read_to_string(&mut text).ok()?;
        (safe_name(&text) == name).then_some(text)
    })
}
