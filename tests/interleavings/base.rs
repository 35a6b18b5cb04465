//! Stand-ins for chi's ground floor: no forks, a clock that the tests set, and shuttle's atomics.

use std::time::Duration;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(pub(crate) Duration);

impl Moment {
    pub(crate) fn plus(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span))
    }
}

pub(crate) mod platform {
    pub(crate) const HAS_THREADS: bool = true;
}

pub(crate) mod fork {
    pub(crate) type PerProcess<T> = std::sync::OnceLock<T>;

    #[derive(Clone, Copy)]
    pub(crate) struct Process;

    impl Process {
        pub(crate) fn current() -> Self {
            Self
        }

        pub(crate) fn is_current(self) -> bool {
            true
        }

        pub(crate) fn number() -> u32 {
            0
        }
    }
}

pub(crate) mod lane {
    use std::cell::Cell;

    pub(crate) use shuttle::sync::atomic::{AtomicBool, AtomicUsize};
    pub(crate) use shuttle::thread::yield_now;

    const LANES: usize = 4;

    shuttle::lazy_static! {
        static ref READING: [AtomicUsize; LANES] = Default::default();
    }

    thread_local! {
        static LANE: Cell<Option<usize>> = const { Cell::new(None) };
    }

    pub(crate) fn assign(lane: u8) {
        LANE.with(|own| own.set(Some(lane.into())));
    }

    pub(crate) fn known() -> Option<usize> {
        LANE.with(Cell::get)
    }

    pub(crate) fn reading(lane: usize) -> &'static AtomicUsize {
        &READING[lane]
    }

    pub(crate) fn taken() -> impl Iterator<Item = usize> {
        0..LANES
    }
}
