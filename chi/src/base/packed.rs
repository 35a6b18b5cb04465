//! Keys as words, the form in which memory hashes and compares them.
