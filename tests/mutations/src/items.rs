//! Items that are named outright.

use std::sync::LazyLock;

use chi::cached;

fn near() -> u32 {
    far() + 100
}

fn far() -> u32 {
    100
}

#[cached]
pub fn function() -> u32 {
    near()
}

const RATE: u32 = 100;

static TABLE: LazyLock<Vec<fn() -> u32>> = LazyLock::new(|| vec![in_table]);

fn in_table() -> u32 {
    100
}

thread_local!(static LOCAL: u32 = const { 100 });

#[cached]
pub fn values() -> String {
    format!("{RATE} {} {}", TABLE[0](), LOCAL.with(|it| *it))
}

type Width = u16; //~ u16 => u64

struct Row {
    cells: [Width; 100],
}

#[derive(Clone, Copy)]
enum Level {
    Low = 100,
}

#[derive(PartialEq, PartialOrd)]
enum Order { First, Second } //~ First, Second => Second, First

#[cached]
pub fn types() -> (usize, u32, bool) {
    (size_of::<Row>(), Level::Low as u32, Order::First < Order::Second)
}

struct Meter;

impl Meter {
    const SCALE: u32 = 100;

    fn reading(&self) -> u32 {
        Self::SCALE + 100
    }

    fn never_called(&self) -> u32 {
        100 // | harmless
    }
}

fn meter() -> Meter {
    Meter
}

#[cached]
pub fn method() -> u32 {
    meter().reading()
}

#[cfg(feature = "fast")]
fn speed() -> u32 {
    2
}

#[cfg(not(feature = "fast"))]
fn speed() -> u32 {
    1
}

#[cfg(all())] //~ all => any
const SWITCHED: u32 = 1;

#[cached]
pub fn own_condition() -> u32 {
    let speed = 1;
    #[cfg(feature = "fast")]
    let speed = speed + 1;
    speed
}

#[cached]
pub fn conditions() -> (u32, u32) {
    (speed(), SWITCHED)
}

use fallback::*;

mod fallback {
    pub const SWITCHED: u32 = 2;
}

fn behind_version() -> u32 {
    1 + 2 //~ 1 + 2 => 2 + 1 | harmless
}

#[cached(version = 100, track = false)] fn versioned() -> u32 { behind_version() + 100 }

#[cached]
fn unversioned() -> u32 {
    behind_callee()
}

fn behind_callee() -> u32 {
    100
}

#[cached]
pub fn callees() -> (u32, u32) {
    (versioned(), unversioned())
}

#[cached]
pub fn countdown(n: u32) -> u32 {
    if n == 0 { far() } else { countdown(n - 1) }
}
