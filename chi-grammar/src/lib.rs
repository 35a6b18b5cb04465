//! The grammar that chi and its macros share, so that an option is checked the same way at
//! compile time and at run time. Use it through `chi`: this crate's API is not stable.

pub mod drivers;
pub mod duration;
pub mod literal;
pub mod options;
pub mod size;
pub mod spelling;
