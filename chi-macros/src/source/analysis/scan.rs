//! Reads an item's tokens for all that they name.

use std::rc::Rc;

use super::Program;
use super::attributes::end_of_attributes;
use super::graph::NodeId;
use super::hash::{Set, Word, mix, of_set, word};
use super::items::ItemId;
use super::layout::{self, Cut, Notes};
use super::objects::bounds;
use super::packages::CrateId;
use super::scopes::ScopeId;
use super::tokens::{File, Kind, Span};

/// What some tokens of an item stand for. The same tokens can stand for other things in another build.
#[derive(Clone, Copy)]
pub(super) struct Link {
    /// A hash of those tokens.
    pub(super) written: u64,
    pub(super) in_place: u64,
}

/// How much may be made of a token. Each mode takes in the ones before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mode {
    Code,
    /// A string may be a format, which names what it shows.
    PlainMacro,
    /// A name may be a method's.
    ForeignMacro,
    /// A name may be a module's, a macro's or that of a trait object.
    OwnMacro,
}

pub(super) struct Scan<'a, 'b> {
    pub(super) program: &'a mut Program<'b>,
    pub(super) item: ItemId,
    pub(super) scope: ScopeId,
    pub(super) krate: CrateId,
    pub(super) edges: Vec<NodeId>,
    pub(super) links: Vec<Link>,
    /// While macros' bodies are read: the crate of the one at hand, and those that are to come.
    pub(super) macro_crate: Option<CrateId>,
    pub(super) pending_macros: Vec<NodeId>,
    /// The methods that have been looked for, each in its scope.
    pub(super) methods: Set<(ScopeId, Word, bool)>,
    /// The names of cached functions that may also be local variables.
    pub(super) maybe_local: Vec<Word>,
    /// A macro has a `use` in a block, so a type's name may not be what it seems.
    pub(super) has_unread_imports: bool,
    /// The included files and attributes that are being read.
    pub(super) depth: usize,
    /// A macro may make something of doc comments.
    pub(super) reads_docs: bool,
    pub(super) doc_attributes: u64,
}

impl<'a, 'b> Scan<'a, 'b> {
    pub(super) fn new(program: &'a mut Program<'b>, item: ItemId) -> Self {
        let scope = program.items[item].scope;
        Self {
            krate: program.scopes[scope].krate,
            program,
            item,
            scope,
            edges: Vec::new(),
            links: Vec::new(),
            macro_crate: None,
            pending_macros: Vec::new(),
            methods: Set::default(),
            maybe_local: Vec::new(),
            has_unread_imports: false,
            depth: 0,
            reads_docs: false,
            doc_attributes: 0,
        }
    }

    pub(super) fn finish(self) -> (Vec<NodeId>, Vec<Link>) {
        (self.edges, self.links)
    }

    pub(super) fn link(&mut self, node: NodeId, hash: u64) {
        self.edges.push(node);
        self.note(0, hash);
    }

    pub(super) fn note(&mut self, written: u64, in_place: u64) {
        self.links.push(Link { written, in_place });
    }

    /// Returns the hash of the tokens. `cuts` and `blocks` are in order.
    pub(super) fn code(
        &mut self,
        file: &Rc<File>,
        span: Span,
        cuts: Vec<Cut>,
        blocks: &[(Span, ScopeId)],
    ) -> u64 {
        self.globs();
        self.read(file, span, cuts, blocks, Mode::Code)
    }

    /// Only hashes it, with its conditions.
    pub(super) fn macro_definition(&mut self, file: &Rc<File>, span: Span, cuts: Vec<Cut>) -> u64 {
        let start = end_of_attributes(file, span.start, false);
        let attributes = self.read(file, span.start..start, Vec::new(), &[], Mode::Code);
        mix(
            attributes,
            layout::hash(
                file,
                start..span.end,
                &Notes {
                    cuts,
                    ..Notes::default()
                },
            ),
        )
    }

    pub(super) fn read(
        &mut self,
        file: &Rc<File>,
        span: Span,
        given: Vec<Cut>,
        blocks: &[(Span, ScopeId)],
        mut mode: Mode,
    ) -> u64 {
        let (tokens, mut at) = (&*file.tokens, span.start);
        let (mut cuts, mut cut, mut block) = (Vec::new(), 0, 0);
        let mut plain_inputs = Vec::new();
        // Where the mode or the scope changes back, and to what.
        let (mut outer, mut until) = (Vec::new(), usize::MAX);
        while at < span.end {
            while at >= until {
                (until, mode, self.scope) = outer.pop().unwrap_or((usize::MAX, mode, self.scope));
            }
            if block < blocks.len() && blocks[block].0.start <= at {
                outer.push((
                    std::mem::replace(&mut until, blocks[block].0.end),
                    mode,
                    self.scope,
                ));
                (self.scope, block) = (blocks[block].1, block + 1);
                self.globs();
                continue;
            }
            if cut < given.len() && given[cut].span.start <= at {
                cuts.push(given[cut].clone());
                (at, cut) = (given[cut].span.end.max(at), cut + 1);
                continue;
            }
            at = match (tokens[at].kind, tokens[at + 1].kind) {
                (Kind::Pound, Kind::Bracket | Kind::Bang) => {
                    self.attribute(file, at, mode, &mut cuts)
                }
                (Kind::Text, _) if mode != Mode::Code => self.string(file, at, mode),
                (Kind::Dot, Kind::Name) if file.kind(at - 1) != Kind::OtherMark => {
                    if matches!(tokens[at + 2].kind, Kind::Paren | Kind::PathSep)
                        || mode >= Mode::ForeignMacro
                    {
                        self.method(file.word(at + 1), file.text(at + 1), true);
                    }
                    at + 2
                }
                (Kind::Dollar, Kind::Name) => at + 2,
                (Kind::Dyn, _) => {
                    for path in bounds(file, at + 1) {
                        self.objects(file, &path, true);
                    }
                    at + 1
                }
                (Kind::Fn, Kind::Name) if mode < Mode::ForeignMacro => {
                    at + 1 + usize::from(!given.iter().any(|it| it.span.start == at + 1))
                }
                (Kind::Name, Kind::Colon) if matches!(mode, Mode::Code) => at + 2,
                (Kind::Name | Kind::Crate | Kind::Super, _)
                | (Kind::SelfType | Kind::SelfValue, Kind::PathSep) => {
                    let end = file.path_end(at);
                    if file.calls_macro(end - 1) {
                        let inner = self.macro_call(file, end - 1, &mut plain_inputs);
                        outer.push((
                            std::mem::replace(&mut until, file.next(end + 1)),
                            mode,
                            self.scope,
                        ));
                        mode = mode.max(inner);
                    } else {
                        self.path(file, at..end, mode, &mut cuts);
                    }
                    end
                }
                _ => at + 1,
            };
        }
        self.scope = outer.first().map_or(self.scope, |outermost| outermost.2);
        let notes = Notes {
            cuts,
            plain_inputs,
            docs_count: self.reads_docs,
        };
        let hash = layout::hash(file, span, &notes);
        if self.reads_docs {
            mix(hash, self.doc_attributes)
        } else {
            hash
        }
    }

    /// Links to what may bind any name in the scope.
    pub(super) fn globs(&mut self) {
        let globs = self.program.in_scope(self.scope).globs.clone();
        if !globs.is_empty() {
            self.mark_pool_by_globs(&globs);
            self.edges
                .extend(globs.iter().map(|&it| self.program.node_of(it)));
            self.note(0, of_set(globs.iter().map(|&it| self.program.identity(it))));
        }
    }

    /// Follows the `NAME` of `{NAME}` and of `{:NAME$}`, and a file that a macro of the crate's may include.
    fn string(&mut self, file: &File, at: usize, mode: Mode) -> usize {
        let text = file.text(at);
        for hole in text.split('{').skip(1) {
            let names = hole
                .split('}')
                .next()
                .unwrap_or_default()
                .split(|it: char| !it.is_alphanumeric() && it != '_');
            for name in names.map(|it| word(it.trim_start_matches(|it: char| it.is_ascii_digit())))
            {
                let targets = self.program.look_up_word(self.scope, name);
                self.link_targets(name, &targets, false);
            }
        }
        if let Some(path) = file
            .string(at)
            .filter(|it| mode == Mode::OwnMacro && it.contains("../") && self.depth == 0)
        {
            let hash = self.program.hash_file(&file.path.with_file_name(path));
            self.note(file.word(at), hash);
        }
        at + 1
    }
}
