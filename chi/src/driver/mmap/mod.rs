//! One memory-mapped file per namespace.
