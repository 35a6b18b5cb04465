//! One file per entry.
