//! What goes wrong, and how it is put right.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use fastrand::Rng;

use crate::census::{files, tree};
use crate::store::Store;
use crate::trial::{Trial, WORKERS};
use crate::worker::Order;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Kill,
    FullDisk,
    LostPermissions,
    DeletedRoot,
    FlippedBytes,
    Truncation,
    JumpingClock,
}

impl Fault {
    /// Strikes while the workers are busy.
    pub fn inflict(self, trial: &mut Trial) {
        match self {
            Self::Kill => {
                // The first worker is spared, so that its leaks add up.
                for _ in 0..2 {
                    let victim = trial.rng.usize(1..WORKERS);
                    trial.replace_worker(victim, None);
                }
            }
            Self::FullDisk => {
                for worker in 0..WORKERS {
                    let bytes = 1 << trial.rng.u32(..16);
                    trial.workers[worker].ask(Order::LimitFileSize { bytes });
                }
                if trial.store.is_mapped() {
                    // A mapped file has all its blocks, so only a new one needs space.
                    delete(&trial.root);
                }
                trial.replace_worker(1, Some(Order::LimitFileSize { bytes: 0 }));
            }
            Self::LostPermissions => {
                let kept = trial.rng.choice([0o000, 0o500]).unwrap();
                let paths = [vec![trial.root.clone()], tree(&trial.root)].concat();
                paths.iter().rev().for_each(|path| permit(path, kept));
                // Files that are open stay usable, so someone has to open them anew.
                trial.replace_worker(1, None);
            }
            Self::DeletedRoot => delete(&trial.root),
            Self::FlippedBytes => damage(&trial.root, &mut trial.rng, flip_bytes),
            Self::Truncation => damage(&trial.root, &mut trial.rng, truncate),
            Self::JumpingClock => {
                for _ in 0..4 * WORKERS {
                    let leap = 1 << trial.rng.u32(..36);
                    let times = [now().saturating_sub(leap), now() + leap];
                    let seconds = trial.rng.choice(times).unwrap();
                    trial.workers[trial.rng.usize(..WORKERS)].ask(Order::SetClock { seconds });
                }
            }
        }
    }

    /// Ends the fault, but repairs nothing that it broke.
    pub fn lift(self, trial: &mut Trial) {
        match self {
            Self::FullDisk => _ = trial.ask_all(Order::LimitFileSize { bytes: u64::MAX }),
            Self::LostPermissions => permit_all(&trial.root),
            Self::JumpingClock => _ = trial.ask_all(Order::SetClock { seconds: now() }),
            Self::Kill | Self::DeletedRoot | Self::FlippedBytes | Self::Truncation => {}
        }
    }

    /// Whether some call is bound to fail, and so a fault bound to be reported.
    pub fn must_be_reported(self) -> bool {
        matches!(self, Self::FullDisk | Self::LostPermissions)
    }

    /// Whether it takes away what was stored.
    pub fn destroys_records(self) -> bool {
        matches!(
            self,
            Self::DeletedRoot | Self::FlippedBytes | Self::Truncation
        )
    }

    /// A database whose log is damaged goes back to an earlier commit.
    pub fn can_undo_changes_in(self, store: Store) -> bool {
        store.is_a_database() && matches!(self, Self::FlippedBytes | Self::Truncation)
    }
}

fn now() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs()
}

/// As with `rm -r`, a folder stays if a worker has put something new in it meanwhile.
fn delete(root: &Path) {
    _ = fs::remove_dir_all(root);
}

fn permit(path: &Path, mode: u32) {
    _ = fs::set_permissions(path, Permissions::from_mode(mode));
}

pub fn permit_all(path: &Path) {
    permit(path, 0o700);
    let entries = fs::read_dir(path).into_iter().flatten().flatten();
    entries.for_each(|entry| permit_all(&entry.path()));
}

pub type Harm = fn(&File, u64, &mut Rng) -> io::Result<()>;

/// Harms the largest file under `root`, and about half of the others.
pub fn damage(root: &Path, rng: &mut Rng, harm: Harm) {
    let mut victims = files(root);
    victims.retain(|(path, len)| *len > 0 && !is_shared_memory_of_a_database(path));
    victims.sort_by_key(|(_, len)| std::cmp::Reverse(*len));
    for (rank, (path, len)) in victims.into_iter().enumerate() {
        // A worker may have removed or shortened it since.
        if let Ok(file) = File::options().read(true).write(true).open(path)
            && (rank == 0 || rng.bool())
        {
            _ = harm(&file, len, rng);
        }
    }
}

/// SQLite maps this file, and trusts it as it does its own memory.
fn is_shared_memory_of_a_database(path: &Path) -> bool {
    path.extension()
        .is_some_and(|extension| extension == "sqlite-shm")
}

pub fn flip_bytes(file: &File, len: u64, rng: &mut Rng) -> io::Result<()> {
    for _ in 0..=len / 512 {
        let (mut byte, offset) = ([0], rng.u64(..len));
        file.read_exact_at(&mut byte, offset)?;
        file.write_all_at(&[byte[0] ^ rng.u8(1..)], offset)?;
    }
    Ok(())
}

pub fn truncate(file: &File, len: u64, rng: &mut Rng) -> io::Result<()> {
    let lengths = [0, rng.u64(..len.min(200)), rng.u64(..len), len - 1];
    file.set_len(rng.choice(lengths).unwrap())
}
