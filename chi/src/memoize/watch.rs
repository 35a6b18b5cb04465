//! `watch` and `watch_content`: what is at a path becomes part of the entry's fingerprint.

use std::path::Path;
use std::sync::Arc;

use crate::base::watch::{content_of, state_of};
use crate::inputs::{Gathered, Input};

/// One path of one call.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Watch {
    pub(super) path: Arc<Path>,
    /// The path's state before the call.
    state: u64,
    /// Under `watch_content`, the hash of its bytes then.
    content: Option<u64>,
    is_read: bool,
}

impl Watch {
    pub(super) fn new(path: &Path, by_content: bool) -> Self {
        Self {
            path: path.into(),
            state: 0,
            content: by_content.then_some(0),
            is_read: false,
        }
    }

    /// Takes the findings of any of the `others` that watches the same path in the same way.
    pub(super) fn copy_from(&mut self, others: &[Self]) {
        let is_alike =
            |it: &&Self| it.path == self.path && it.content.is_some() == self.content.is_some();
        if let Some(alike) = others.iter().find(is_alike) {
            self.clone_from(alike);
        }
    }

    pub(super) fn is_read(&self) -> bool {
        self.is_read
    }

    /// Looks at the path unless it has, which may block, and gives what joins the fingerprint.
    pub(super) fn read(&mut self) -> u64 {
        if !std::mem::replace(&mut self.is_read, true) {
            self.state = state_of(&self.path);
            self.content = self.content.map(|_| content_of(&self.path));
        }
        self.content.unwrap_or(self.state)
    }

    /// Makes the path, as it was found, an input of a computation that follows its calls.
    pub(super) fn add_to(&self, gathered: &mut Gathered) {
        let path = Arc::clone(&self.path);
        match self.content {
            Some(content) => {
                gathered.add(Input::Content(Arc::clone(&path), content));
                gathered.note_hashed(path, self.state);
            }
            None => gathered.add(Input::File(path, self.state)),
        }
    }

    /// Whether the body may have seen something else than the fingerprint says. Its result would
    /// then be served once the path is put back as it was.
    pub(super) fn has_changed(&self) -> bool {
        state_of(&self.path) != self.state
            || self
                .content
                .is_some_and(|then| content_of(&self.path) != then)
    }
}
