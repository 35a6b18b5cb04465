//! The drivers behind cargo features.
