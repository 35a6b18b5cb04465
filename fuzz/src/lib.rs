//! What the targets share.

mod edits;
mod shapes;
mod specimen;

pub use edits::{edit, seal, seal_entry};
pub use shapes::{Loose, Tree};
pub use specimen::{Calls, Files, Specimen};
