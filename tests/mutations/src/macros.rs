//! Macros, and the files that they include. A macro has to come before its calls, so no blank line parts them.

use chi::cached;

macro_rules! scaled {
    ($value:expr) => {
        $value * 100 + behind_macro()
    };
}
#[cached]
pub fn expression() -> u32 {
    scaled!(2)
}

fn behind_macro() -> u32 {
    100
}

macro_rules! getter {
    ($name:ident, $value:expr) => {
        fn $name() -> (u32, u32) {
            ($value, 100)
        }
    };
}
getter!(written, 100);

struct Tagged;

macro_rules! display {
    ($owner:ty) => {
        impl std::fmt::Display for $owner {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("100")
            }
        }
    };
}
display!(Tagged);

#[cached]
pub fn written_items() -> ((u32, u32), String) {
    (written(), Tagged.to_string())
}

include!("elsewhere/included.rs");

fn text() -> &'static str {
    include_str!("elsewhere/text.txt")
}

#[cached]
pub fn included() -> (u32, String) {
    (INCLUDED, text().into())
}

mod generated {
    include!(concat!(env!("OUT_DIR"), "/generated.rs"));
}

const STAMP: &str = env!("STAMP");

#[cached]
pub fn built() -> (u32, String) {
    (generated::GENERATED, STAMP.into())
}
