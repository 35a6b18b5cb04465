//! Where a token stands in the source. Rust tells a macro so from 1.88 on.

use std::path::PathBuf;

use proc_macro2::Span;

/// A line and a column, both counted from 1.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) line: usize,
    pub(super) column: usize,
}

/// An older compiler's answers. Where `Span` has stable methods of these names, they win.
#[allow(dead_code)]
trait Unplaced: Copy {
    fn line(&self) -> usize {
        0
    }

    fn column(&self) -> usize {
        0
    }

    fn end(&self) -> Self {
        *self
    }

    fn local_file(&self) -> Option<PathBuf> {
        None
    }
}

impl Unplaced for proc_macro::Span {}

#[allow(unstable_name_collisions, clippy::incompatible_msrv)]
impl Place {
    pub(super) fn start_of(span: Span) -> Option<Self> {
        let (line, column) = (span.unwrap().line(), span.unwrap().column());
        (line > 0).then_some(Self { line, column })
    }

    pub(super) fn end_of(span: Span) -> Option<Self> {
        Self::start_of(span.unwrap().end().into())
    }

    pub(super) fn file_of(span: Span) -> Option<PathBuf> {
        span.unwrap().local_file()
    }
}
