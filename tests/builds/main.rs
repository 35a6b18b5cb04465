//! Several builds of one program on one store.

#[allow(dead_code, unused_imports, reason = "these tests use a part")]
#[path = "../attribute/stage.rs"]
mod stage;
#[path = "../support/mod.rs"]
mod support;
mod variables;
mod versions;
