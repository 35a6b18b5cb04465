//! The grammar that chi and its macros share. Use it through `chi`.

pub mod duration;
pub mod size;
