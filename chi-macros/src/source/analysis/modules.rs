//! Finds each module's file as the compiler does, and makes the scopes.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::attributes::{Attributes, end_of_attributes};
use super::graph::NodeId;
use super::hash::{mix, word};
use super::items::ItemKind;
use super::lexer::lex;
use super::packages::CrateId;
use super::scopes::{Binding, Bound, ScopeId, Target};
use super::skim::{Head, Place};
use super::tokens::{File, Kind, Span};
use super::{Program, Result};

/// Where the files of the modules that are declared at some place lie.
pub(super) struct Folders {
    by_name: PathBuf,
    by_path_attribute: PathBuf,
}

impl Folders {
    fn at(folder: PathBuf) -> Rc<Self> {
        Rc::new(Self {
            by_name: folder.clone(),
            by_path_attribute: folder,
        })
    }

    pub(super) fn within(&self, module: &str) -> Rc<Self> {
        Self::at(self.by_name.join(module))
    }

    pub(super) fn beside(file: &Path) -> Rc<Self> {
        Self::at(file.parent().unwrap_or(file).to_owned())
    }
}

impl Program<'_> {
    pub(super) fn read_source(&self, path: &Path) -> Result<Option<Rc<File>>> {
        let Some(bytes) = self.host.read(&self.build.folder.join(path)) else {
            return Ok(None);
        };
        match lex(path.to_owned(), &String::from_utf8_lossy(&bytes)) {
            Ok(file) => Ok(Some(Rc::new(file))),
            Err(line) => Err(format!("cannot parse line {line} of `{}`", path.display())),
        }
    }

    pub(super) fn skim_root(&mut self, krate: CrateId, path: &Path) -> Result<()> {
        let file = self.read_source(path)?;
        let file = file.ok_or_else(|| format!("cannot read `{}`", path.display()))?;
        let place = Place::new(self.crates[krate].root, Folders::beside(path));
        self.skim_module(&file, file.all(), &place)
    }

    /// Declares the module that is called `text`. `writer` is the macro call that may declare it.
    pub(super) fn add_module(
        &mut self,
        file: &Rc<File>,
        text: &str,
        head: &Head,
        place: &Place,
        writer: Option<NodeId>,
    ) -> Result<()> {
        let (name, folders, attributes) = (head.keyword + 1, &place.folders, &head.attributes);
        let paths = path_attributes(file, attributes);
        let is_moved = attributes.named(file, "path").any(|it| it.is_certain);
        let scope = self.add_scope(
            place.scope,
            format!("{}::{text}", self.scopes[place.scope].path),
            false,
        );
        self.scopes[scope].leaks_macros = attributes.has(file, "macro_use");
        let is_certain = !attributes.is_uncertain && writer.is_none();
        let to = Bound::Target(Target::Module(scope));
        self.bind(
            place.scope,
            word(text),
            Binding {
                to,
                limit: head.limit,
                is_certain,
            },
        );
        let mut inner = Place {
            scope,
            ..place.deeper(file, name)?
        };
        inner.conditions.extend(writer);
        if writer.is_none() && (attributes.is_uncertain || attributes.has_unknown_macro(file)) {
            inner.conditions.push(self.add_condition(
                file,
                head.start..head.visibility.start,
                name + 1,
                place.scope,
            ));
        }
        if writer.is_none() && file.kind(name + 1) == Kind::Brace {
            let moved = paths
                .first()
                .map(|path| folders.by_path_attribute.join(path));
            inner.folders = moved.map_or(folders.within(text), Folders::at);
            return self.skim_module(file, file.inside(name + 1), &inner);
        }
        let beside = |path: PathBuf| (Folders::beside(&path), path);
        let mut candidates = Vec::from_iter(
            paths
                .iter()
                .map(|it| beside(folders.by_path_attribute.join(it))),
        );
        if !is_moved {
            let (by_name, by_path_attribute) =
                (folders.by_name.join(text), folders.by_name.clone());
            candidates.push(beside(by_name.join("mod.rs")));
            candidates.push((
                Rc::new(Folders {
                    by_name,
                    by_path_attribute,
                }),
                folders.by_name.join(format!("{text}.rs")),
            ));
        }
        let mut is_found = false;
        for (folders, path) in candidates {
            // A module that may not be compiled can name a file around it.
            if inner.open_files.contains(&path) {
                continue;
            } else if let Some(source) = self.read_source(&path)? {
                let mut place = Place {
                    folders,
                    ..inner.clone()
                };
                place.open_files.push(path);
                self.skim_module(&source, source.all(), &place)?;
                is_found = true;
            }
        }
        match is_found || !inner.conditions.is_empty() {
            true => Ok(()),
            false => Err(format!(
                "cannot find the file of `mod {text}` in `{}`",
                file.path.display()
            )),
        }
    }

    fn skim_module(&mut self, file: &Rc<File>, span: Span, place: &Place) -> Result<()> {
        // The program looks for the macro's own file among these, and that may have no item.
        self.file_index(file, place.scope);
        let inner = span.start..end_of_attributes(file, span.start, true);
        let attributes = self.attributes(self.scopes[place.scope].krate, file, inner.clone());
        if attributes.is_disabled {
            return Ok(());
        }
        let mut place = place.clone();
        let may_be_off = file
            .trees(inner.clone())
            .any(|at| file.kind(at) == Kind::Bracket && file.text(at + 1) == "cfg");
        if attributes.is_uncertain && may_be_off {
            place
                .conditions
                .push(self.add_condition(file, inner.clone(), inner.end, place.scope));
        }
        let scope = &mut self.scopes[place.scope];
        scope.leaks_macros |= attributes.has(file, "macro_use");
        scope.unknowns.extend(&place.conditions);
        self.skim_items(file, inner.end..span.end, &place)
    }

    /// An item for attributes that decide whether the tokens up to `end` are compiled.
    pub(super) fn add_condition(
        &mut self,
        file: &Rc<File>,
        span: Span,
        end: usize,
        scope: ScopeId,
    ) -> NodeId {
        let label = format!("the conditions in {}", self.scopes[scope].path);
        let hash = (span.start..end).fold(0, |hash, at| mix(hash, file.word(at)));
        let item = self.add_item(ItemKind::Unknown, label, file, span, scope);
        // What it guards has its identity in its hash, and so notices a swap of two conditions.
        self.graph.nodes[self.items[item].node].identity = hash;
        self.items[item].node
    }
}

fn path_attributes(file: &File, attributes: &Attributes) -> Vec<String> {
    let paths = attributes.named(file, "path");
    paths.filter_map(|it| file.string(it.name + 2)).collect()
}
