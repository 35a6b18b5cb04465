//! Where a namespace's file lives.

use std::fs;
use std::io;
#[cfg(unix)]
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::header::FileKind;
#[cfg(unix)]
use super::sys;
use crate::base::{Error, ErrorKind, Result, own_files};
use crate::driver::Settings;
use crate::driver::disk::{IoContext, Modes, create_dirs, open_to_read, original_name, safe_name};

/// The two drivers, which differ only in where their files are.
#[derive(Clone, Copy, Debug)]
pub(super) enum Flavor {
    Mmap,
    SharedMem,
}

impl Flavor {
    pub(super) fn driver_name(self) -> &'static str {
        match self {
            Self::Mmap => "mmap",
            Self::SharedMem => "shared_mem",
        }
    }

    fn extension(self) -> &'static str {
        own_files::MAPPED_EXTENSIONS[self as usize]
    }

    fn path(self, folder: &Path, namespace: &str) -> PathBuf {
        folder.join(format!("{}.{}", safe_name(namespace), self.extension()))
    }

    /// The namespaces that have a file of this flavor in `folder`, sorted.
    pub(super) fn namespaces(self, folder: &Path) -> Result<Vec<String>> {
        let entries = match fs::read_dir(folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.context("list", folder)?,
        };
        let mut namespaces = Vec::new();
        for entry in entries {
            let path = entry.context("list", folder)?.path();
            if path.extension() == Some(self.extension().as_ref()) {
                namespaces.extend(namespace_of(&path).filter(|ns| self.path(folder, ns) == path));
            }
        }
        namespaces.sort_unstable();
        Ok(namespaces)
    }
}

/// `None` for what chi did not write and for what this user cannot read.
fn namespace_of(path: &Path) -> Option<String> {
    let file = open_to_read(path).ok()?;
    let from_name = || original_name(path.file_stem()?.to_str()?);
    match FileKind::in_file(&file).ok()? {
        FileKind::Store(header) => header.namespace(&file).or_else(from_name),
        FileKind::Wreck => from_name(),
        FileKind::Empty | FileKind::OtherVersion(_) | FileKind::Foreign => None,
    }
}

/// One namespace's file, and the folders above it.
pub(super) struct FilePlace {
    pub(super) namespace: String,
    pub(super) path: PathBuf,
    pub(super) modes: Modes,
    pub(super) flavor: Flavor,
    folder: PathBuf,
    /// A folder above the file whose name anyone could have taken first.
    private_folder: Option<PathBuf>,
}

impl FilePlace {
    pub(super) fn on_disk(settings: &Settings) -> Result<Self> {
        Ok(Self::new(Flavor::Mmap, settings.root_dir()?, settings))
    }

    pub(super) fn in_memory(settings: &Settings) -> Result<Self> {
        Ok(match settings.chosen_root() {
            Some(_) => Self::new(Flavor::SharedMem, settings.root_dir()?, settings),
            None if cfg!(target_os = "linux") => Self::private_in(Path::new("/dev/shm"), settings),
            None => Self::private_in(&std::env::temp_dir(), settings),
        })
    }

    /// A place in a folder of this user's own, under a root that all users can write to.
    pub(super) fn private_in(public_root: &Path, settings: &Settings) -> Self {
        #[cfg(unix)]
        let private_folder = public_root.join(format!("chi-{}", sys::user_id()));
        #[cfg(windows)]
        let private_folder = public_root.join("chi");
        let folder = private_folder.join(safe_name(&settings.owner));
        Self {
            private_folder: Some(private_folder),
            ..Self::new(Flavor::SharedMem, folder, settings)
        }
    }

    fn new(flavor: Flavor, folder: PathBuf, settings: &Settings) -> Self {
        Self {
            namespace: settings.namespace.clone(),
            path: flavor.path(&folder, &settings.namespace),
            modes: Modes::from_settings(settings),
            flavor,
            folder,
            private_folder: None,
        }
    }

    pub(super) fn create_folders(&self) -> Result<()> {
        if let Some(folder) = &self.private_folder {
            claim_private(folder)?;
        }
        create_dirs(&self.folder, self.modes).context("create", &self.folder)
    }

    pub(super) fn namespaces(&self) -> Result<Vec<String>> {
        self.flavor.namespaces(&self.folder)
    }
}

fn claim_private(folder: &Path) -> Result<()> {
    match Modes::default().create_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
        created => created.context("create", folder)?,
    }
    let found = folder.symlink_metadata().context("examine", folder)?;
    // On Windows each user has a temporary folder of their own.
    let flaw = kind_flaw(&found);
    #[cfg(unix)]
    let flaw = flaw.or_else(|| access_flaw(&found, sys::user_id()));
    match flaw {
        None => Ok(()),
        Some(flaw) => Err(Error::new(
            ErrorKind::Store,
            format!("{folder:?} {flaw}; remove it, or set `root_dir`"),
        )),
    }
}

fn kind_flaw(folder: &fs::Metadata) -> Option<&'static str> {
    if folder.is_symlink() {
        Some("is a symbolic link")
    } else if !folder.is_dir() {
        Some("is not a folder")
    } else {
        None
    }
}

/// Why a folder is not private to `user`.
#[cfg(unix)]
pub(super) fn access_flaw(folder: &fs::Metadata, user: u32) -> Option<&'static str> {
    if folder.uid() != user {
        Some("belongs to another user")
    } else if folder.mode() & 0o077 != 0 {
        Some("is open to other users")
    } else {
        None
    }
}
