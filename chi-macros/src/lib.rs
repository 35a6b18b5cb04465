//! The macros of chi. Use them through `chi`.
