//! What a file system says of a file that no program can set, and how far that can be trusted.

use std::fs::Metadata;
use std::io;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::walk::Item;

pub(super) struct FileStamp {
    /// Which file it is, and who may read it. The device's number is left out: a reboot can change it.
    pub(super) identity: Identity,
    /// When it last changed in any way, as by a rename or by being given another modification time.
    pub(super) changed: SystemTime,
}

#[cfg(unix)]
type Identity = (u64, u32, u32, u32);
/// Its number, or failing that the time of its creation.
#[cfg(not(unix))]
type Identity = (Option<(u32, u32)>, Option<SystemTime>);

impl FileStamp {
    /// Of what was `found` at `path`.
    #[cfg(unix)]
    pub(super) fn of(_: &Path, found: &Metadata) -> io::Result<Self> {
        use std::os::unix::fs::MetadataExt;

        let since_1970 = Duration::new(found.ctime().max(0) as u64, found.ctime_nsec() as u32);
        Ok(Self {
            identity: (found.ino(), found.mode(), found.uid(), found.gid()),
            changed: UNIX_EPOCH + since_1970,
        })
    }

    #[cfg(windows)]
    #[allow(unsafe_code)]
    pub(super) fn of(path: &Path, found: &Metadata) -> io::Result<Self> {
        use std::os::windows::{fs::OpenOptionsExt, io::AsRawHandle};
        use windows_sys::Win32::Storage::FileSystem as win;

        /// Windows counts time in steps of 100 ns from 1601.
        const STEPS_BEFORE_1970: i64 = 116_444_736_000_000_000;

        let mut flags = win::FILE_FLAG_BACKUP_SEMANTICS;
        if found.is_symlink() {
            flags |= win::FILE_FLAG_OPEN_REPARSE_POINT;
        }
        // A handle with no access to the bytes is in nobody's way.
        let mut options = std::fs::File::options();
        let options = options.access_mode(win::FILE_READ_ATTRIBUTES);
        let Ok(file) = options.custom_flags(flags).open(path) else {
            return Self::by_times(found);
        };
        let mut times = win::FILE_BASIC_INFO::default();
        let mut number = win::BY_HANDLE_FILE_INFORMATION::default();
        // SAFETY: the handle is open, and each call fills in the struct of the size that it expects.
        let is_told = unsafe {
            win::GetFileInformationByHandle(file.as_raw_handle(), &raw mut number) != 0
                && win::GetFileInformationByHandleEx(
                    file.as_raw_handle(),
                    win::FileBasicInfo,
                    (&raw mut times).cast(),
                    size_of_val(&times) as u32,
                ) != 0
        };
        // FAT keeps no time of change.
        if !is_told || times.ChangeTime <= STEPS_BEFORE_1970 {
            return Self::by_times(found);
        }
        let steps = (times.ChangeTime - STEPS_BEFORE_1970) as u64;
        let since_1970 = Duration::new(steps / 10_000_000, (steps % 10_000_000) as u32 * 100);
        Ok(Self {
            identity: (Some((number.nFileIndexHigh, number.nFileIndexLow)), None),
            changed: UNIX_EPOCH + since_1970,
        })
    }

    #[cfg(not(any(unix, windows)))]
    pub(super) fn of(_: &Path, found: &Metadata) -> io::Result<Self> {
        Self::by_times(found)
    }

    /// The nearest thing, where there are only the times that a program can set.
    #[cfg(not(unix))]
    fn by_times(found: &Metadata) -> io::Result<Self> {
        let (modified, created) = (found.modified()?, found.created().ok());
        Ok(Self {
            identity: (None, created),
            changed: modified.max(created.unwrap_or(modified)),
        })
    }
}

/// What of a file's metadata follows its bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trust {
    SizeAndTimes,
    /// Its time of change is one that a program has set, as on FAT or in a read-only image.
    Size,
    /// The kernel makes up its bytes as they are read.
    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    Nothing,
}

/// The kind of the last file system that one walk has met.
#[derive(Default)]
pub(super) struct FileSystems(#[cfg(target_os = "linux")] Option<(u64, u32)>);

impl FileSystems {
    pub(super) fn trust(&mut self, item: &Item<'_>, stamp: &FileStamp) -> Trust {
        /// Reproducible images give each file a time in 1970, or the first that a ZIP file can hold.
        const MADE_UP: Duration = Duration::from_secs(315_705_600);

        #[cfg(target_os = "linux")]
        if let Some(trust) = self.by_kind(item) {
            return trust;
        }
        #[cfg(not(unix))]
        if stamp.identity.0.is_none() {
            return Trust::Size;
        }
        #[cfg(not(target_os = "linux"))]
        let _ = item;
        match stamp.changed < UNIX_EPOCH + MADE_UP {
            true => Trust::Size,
            false => Trust::SizeAndTimes,
        }
    }

    #[cfg(target_os = "linux")]
    fn by_kind(&mut self, Item { path, found, .. }: &Item<'_>) -> Option<Trust> {
        use std::os::unix::fs::MetadataExt;

        // From the kernel's `magic.h`: proc, sysfs, cgroup 1 and 2, debugfs, tracefs, securityfs, configfs,
        // selinuxfs and efivarfs.
        const GENERATED: [u32; 10] = [
            0x9fa0,
            0x6265_6572,
            0x0027_e0eb,
            0x6367_7270,
            0x6462_6720,
            0x7472_6163,
            0x7363_6673,
            0x6265_6570,
            0xf97c_ff8c,
            0xde5e_81e4,
        ];
        // FAT, exFAT, squashfs, erofs, cramfs and ISO 9660.
        const WITHOUT_CHANGE_TIME: [u32; 6] = [
            0x4d44,
            0x2011_bab0,
            0x7371_7368,
            0xe0f5_e1e2,
            0x28cd_3d45,
            0x9660,
        ];
        const FUSE: u32 = 0x6573_5546;

        if self.0.is_none_or(|(device, _)| device != found.dev()) {
            // Asked about a link, the kernel would answer for what that leads to.
            let place = if found.is_symlink() {
                path.parent()?
            } else {
                path
            };
            self.0 = Some((found.dev(), kind_of(place)?));
        }
        match self.0?.1 {
            kind if GENERATED.contains(&kind) => Some(Trust::Nothing),
            FUSE if found.is_file() && found.len() == 0 => Some(Trust::Nothing),
            kind => WITHOUT_CHANGE_TIME.contains(&kind).then_some(Trust::Size),
        }
    }
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn kind_of(path: &Path) -> Option<u32> {
    let path = std::ffi::CString::new(path.as_os_str().as_encoded_bytes()).ok()?;
    // SAFETY: a `statfs` is integers. The call reads a string that ends in a zero, and writes one `statfs`.
    unsafe {
        let mut found: libc::statfs = std::mem::zeroed();
        (libc::statfs(path.as_ptr(), &raw mut found) == 0).then_some(found.f_type as u32)
    }
}

/// Waits until no further change could be stamped with the time `changed`. Returns `false` if that
/// would take long.
pub(super) fn outwait(changed: SystemTime) -> bool {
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
