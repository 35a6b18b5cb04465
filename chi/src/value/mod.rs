//! Values: codecs, compression and the digest that verifies them.
