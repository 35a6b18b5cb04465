//! Declares the items of modules, impls and blocks. It does not parse what is inside.

use std::path::PathBuf;
use std::rc::Rc;

use super::attributes::{Attributes, end_of_attributes};
use super::calls::Call;
use super::graph::NodeId;
use super::imports::Import;
use super::items::{ItemId, ItemKind};
use super::modules::Folders;
use super::outline::{Outline, outline};
use super::scopes::ScopeId;
use super::tokens::{File, Kind, Span};
use super::{MAX_DEPTH, Program, Result};

/// Where items stand.
#[derive(Clone)]
pub(super) struct Place {
    pub(super) scope: ScopeId,
    pub(super) folders: Rc<Folders>,
    /// The impl or trait.
    pub(super) owner: Option<ItemId>,
    /// What decides whether the modules around it are compiled.
    pub(super) conditions: Vec<NodeId>,
    pub(super) open_files: Vec<PathBuf>,
    pub(super) depth: usize,
}

impl Place {
    pub(super) fn new(scope: ScopeId, folders: Rc<Folders>) -> Self {
        Self {
            scope,
            folders,
            owner: None,
            conditions: Vec::new(),
            open_files: Vec::new(),
            depth: 0,
        }
    }

    pub(super) fn deeper(&self, file: &File, at: usize) -> Result<Self> {
        if self.depth == MAX_DEPTH {
            let (line, path) = (file.tokens[at].line, file.path.display());
            return Err(format!(
                "line {line} of `{path}` lies in more than {MAX_DEPTH} items and modules"
            ));
        }
        Ok(Self {
            owner: None,
            depth: self.depth + 1,
            ..self.clone()
        })
    }
}

/// An item's start.
#[derive(Default)]
pub(super) struct Head {
    pub(super) start: usize,
    pub(super) attributes: Attributes,
    pub(super) visibility: Span,
    pub(super) limit: Option<ScopeId>,
    pub(super) keyword: usize,
}

impl Program<'_> {
    pub(super) fn skim_items(&mut self, file: &Rc<File>, span: Span, place: &Place) -> Result<()> {
        let mut at = end_of_attributes(file, span.start, true);
        while at < span.end {
            if let Some(outline) = outline(file, at, span.end) {
                at = file.next(outline.last);
                self.skim_item(file, outline, place, false)?;
                continue;
            }
            // What is not understood counts for the whole crate.
            let is_last = |&at: &usize| matches!(file.kind(at), Kind::Semi | Kind::Brace);
            let end = file
                .trees(at..span.end)
                .find(is_last)
                .map_or(span.end, |last| file.next(last));
            let label = format!("unknown syntax in {}", self.scopes[place.scope].path);
            let item = self.add_item(ItemKind::Unknown, label, file, at..end, place.scope);
            self.graph.link(
                self.crates[self.scopes[place.scope].krate].everywhere,
                self.items[item].node,
            );
            at = end;
        }
        Ok(())
    }

    pub(super) fn head(
        &self,
        file: &File,
        start: usize,
        visibility: Span,
        keyword: usize,
        scope: ScopeId,
    ) -> Head {
        let krate = self.scopes[scope].krate;
        let limit = match (visibility.len(), file.kind(visibility.start + 2)) {
            (0, _) | (4, Kind::SelfValue) => Some(self.module_of(scope)),
            (1, _) => None,
            (4, Kind::Super) => Some(self.super_of(scope)),
            _ => Some(self.crates[krate].root),
        };
        let attributes = self.attributes(krate, file, start..visibility.start);
        Head {
            start,
            attributes,
            visibility,
            limit,
            keyword,
        }
    }

    fn skim_item(
        &mut self,
        file: &Rc<File>,
        outline: Outline,
        place: &Place,
        is_statement: bool,
    ) -> Result<()> {
        let Outline {
            start,
            visibility,
            keyword,
            last,
            is_macro_call,
        } = outline;
        let (head, span) = (
            self.head(file, start, visibility, keyword, place.scope),
            start..file.next(last),
        );
        match (file.kind(keyword), file.kind(keyword + 1)) {
            _ if head.attributes.is_disabled => {}
            (Kind::Use, _) | (Kind::Extern, Kind::Crate) => {
                self.skim_use(file, &head, last, place.scope)
            }
            (Kind::Mod, _) => self.add_module(file, file.text(keyword + 1), &head, place, None)?,
            (kind, _) if is_macro_call || kind == Kind::Extern => {
                let (file, place, order) = (file.clone(), place.clone(), self.items.len());
                self.macros.calls.push(Call {
                    file,
                    span,
                    keyword,
                    place,
                    order,
                    is_statement,
                });
            }
            _ => {
                let item = self.declare(file, head, span, last, place);
                let inner = place.deeper(file, keyword)?;
                match self.items[item].kind {
                    ItemKind::Impl | ItemKind::Trait => {
                        self.skim_items(
                            file,
                            file.inside(last),
                            &Place {
                                owner: Some(item),
                                ..inner
                            },
                        )?;
                    }
                    ItemKind::Value => self.skim_blocks(item, keyword..last + 1, inner)?,
                    _ => {}
                }
            }
        }
        Ok(())
    }

    fn skim_use(&mut self, file: &Rc<File>, head: &Head, semicolon: usize, scope: ScopeId) {
        let is_uncertain = head.attributes.is_uncertain;
        let condition = is_uncertain
            .then(|| self.add_condition(file, head.start..head.visibility.start, semicolon, scope));
        let mut import = Import::new(scope, file, head.limit, condition);
        let mut start = head.keyword + 1;
        if file.kind(head.keyword) == Kind::Extern {
            (start, import.reading.is_global) = (start + 1, true);
        }
        let (krate, first) = (self.scopes[scope].krate, self.imports.len());
        self.add_imports(import, start..semicolon);
        if head.attributes.has(file, "macro_use") {
            self.macros
                .imported_crates
                .extend((first..self.imports.len()).map(|it| (krate, it)));
        }
    }

    /// Declares the items in the body of `item`. Each block that has any is a scope.
    fn skim_blocks(&mut self, item: ItemId, body: Span, mut place: Place) -> Result<()> {
        let file = self.items[item].file.clone();
        let (tokens, mut pending) = (&*file.tokens, vec![(body, false, place.scope)]);
        while let Some((span, is_block, scope)) = pending.pop() {
            let (mut at, mut starts_statement) =
                (end_of_attributes(&file, span.start, true), is_block);
            let (mut outlines, mut groups) = (Vec::new(), Vec::new());
            while at < span.end {
                if let Some(outline) = if starts_statement {
                    outline(&file, at, span.end)
                } else {
                    None
                } {
                    at = file.next(outline.last);
                    outlines.push(outline);
                    continue;
                }
                let token = &tokens[at];
                starts_statement = is_block && matches!(token.kind, Kind::Semi | Kind::Brace);
                // The shortest item has three tokens.
                if token.next > at + 4 && !file.calls_macro(at - 2) {
                    groups.push(at);
                }
                at = token.next;
            }
            place.scope = scope;
            if outlines.iter().any(|it| !it.is_macro_call) {
                let parent = &self.items[item];
                let path = match parent.blocks.len() {
                    0 => parent.path.clone(),
                    count => format!("{}::{{{count}}}", parent.path),
                };
                place.scope = self.add_scope(scope, path, true);
                self.items[item].blocks.push((span, place.scope));
            }
            for outline in outlines {
                // The order of macros among statements has a meaning, so they stay in the body's hash.
                if !outline.is_macro_call && file.kind(outline.keyword + 1) != Kind::Bang {
                    self.items[item]
                        .cuts
                        .push((outline.start..file.next(outline.last)).into());
                }
                self.skim_item(&file, outline, &place, true)?;
            }
            pending.extend(
                groups
                    .into_iter()
                    .map(|at| (file.inside(at), file.kind(at) == Kind::Brace, place.scope)),
            );
        }
        Ok(())
    }
}
