//! foldhash with a fixed seed, so that a schedule can be repeated.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub type HashMap<K, V> = std::collections::HashMap<K, V, fast::RandomState>;
pub type HashSet<T> = std::collections::HashSet<T, fast::RandomState>;

static COLLIDES: AtomicBool = AtomicBool::new(false);

/// Has the hashers that are made from now on give all keys one hash, and so one shard.
pub fn make_keys_collide() {
    COLLIDES.store(true, Relaxed);
}

pub mod fast {
    use std::hash::{BuildHasher, Hasher};

    use super::{COLLIDES, Relaxed};

    #[derive(Clone, Debug)]
    pub struct RandomState {
        collides: bool,
    }

    impl Default for RandomState {
        fn default() -> Self {
            let collides = COLLIDES.load(Relaxed);
            Self { collides }
        }
    }

    impl BuildHasher for RandomState {
        type Hasher = FoldHasher;

        fn build_hasher(&self) -> FoldHasher {
            FoldHasher(
                (!self.collides).then(|| foldhash::fast::FixedState::default().build_hasher()),
            )
        }
    }

    pub struct FoldHasher(Option<foldhash::fast::FoldHasher<'static>>);

    impl Hasher for FoldHasher {
        fn write(&mut self, bytes: &[u8]) {
            self.0.iter_mut().for_each(|hasher| hasher.write(bytes));
        }

        fn finish(&self) -> u64 {
            self.0.as_ref().map_or(0, Hasher::finish)
        }
    }
}
