//! Keys: one canonical encoding of whatever serde can show.
