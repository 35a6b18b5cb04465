//! Other crates.

use chi::cached;

fn from_helper() -> [u32; 2] {
    [helper::weight(), helper::exported!()]
}

#[cached]
pub fn by_path() -> [u32; 2] {
    from_helper()
}

#[cached]
pub fn by_version() -> String {
    published::versions()
}
