//! What the targets share.

mod edits;
mod shapes;
mod specimen;

pub use edits::{edit, seal, seal_entry, seal_index};
pub use shapes::{Loose, Tree};
pub use specimen::{Calls, Files, Specimen};
