//! Names that stand for items elsewhere.

use chi::cached;

mod metric {
    pub fn unit() -> u32 {
        1
    }

    pub fn prefix() -> u32 {
        100
    }
}

mod imperial {
    pub fn unit() -> u32 {
        2
    }

    pub fn prefix() -> u32 {
        100 // | harmless
    }
}

mod facade {
    pub use super::metric::prefix as exported;
}

use facade::exported as renamed_twice;

use metric::unit; //~ metric => imperial

use std::cmp::min as choose; //~ min => max

#[cached]
pub fn renamed() -> [u32; 3] {
    [renamed_twice(), unit(), choose(1, 2)]
}

mod prelude {
    pub fn globbed() -> u32 {
        100
    }

    pub fn hidden() -> u32 {
        1
    }
}

use prelude::*;

fn not_hidden() -> u32 { 2 } //~ not_hidden => hidden

#[cached]
pub fn glob() -> [u32; 2] {
    [globbed(), hidden()]
}

#[cached]
pub fn by_path() -> u32 {
    crate::moved::placed()
}
