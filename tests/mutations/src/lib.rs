//! Each cached function here reaches some items in one way, and its result shows an edit to any of them.

#![allow(dead_code, unused_imports)]

chi::track_source!();

chi::config! {
    defaults { driver = "file", track = true }
}

pub mod dependencies;
pub mod implicit;
pub mod imports;
pub mod items;
pub mod macros;
pub mod traits;

#[path = "elsewhere/placed.rs"]
mod moved;

pub fn for_the_binary() -> u32 {
    100
}

pub fn unreached() -> u32 {
    100 // | harmless
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_test() {
        assert!(crate::items::function() < 100); // | harmless
    }
}
