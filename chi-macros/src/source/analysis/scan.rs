//! Reads an item's tokens for all that they name.

use std::rc::Rc;

use super::Program;
use super::attributes::end_of_attributes;
use super::graph::NodeId;
use super::hash::{Set, Word, mix, of_set, word};
use super::items::ItemId;
use super::layout::{self, Cut};
use super::lexer::lex;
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
    reads_docs: bool,
    doc_attributes: u64,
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
            layout::hash(file, start..span.end, &cuts, false),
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
                (Kind::Fn, Kind::Name) if mode < Mode::ForeignMacro => {
                    at + 1 + usize::from(!given.iter().any(|it| it.span.start == at + 1))
                }
                (Kind::Name, Kind::Colon) if matches!(mode, Mode::Code) => at + 2,
                (Kind::Name | Kind::Crate | Kind::Super, _)
                | (Kind::SelfType | Kind::SelfValue, Kind::PathSep) => {
                    let end = file.path_end(at);
                    if file.calls_macro(end - 1) {
                        let inner = self.macro_call(file, end - 1);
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
        let hash = layout::hash(file, span, &cuts, self.reads_docs);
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
            self.edges
                .extend(globs.iter().map(|&it| self.program.node_of(it)));
            self.note(0, of_set(globs.iter().map(|&it| self.program.identity(it))));
        }
    }

    /// Puts a hash of what is in force in the place of the attribute at `at`, and returns its end.
    fn attribute(&mut self, file: &Rc<File>, at: usize, mode: Mode, cuts: &mut Vec<Cut>) -> usize {
        let open = at + 1 + usize::from(file.kind(at + 1) == Kind::Bang);
        if file.kind(open) != Kind::Bracket || self.depth > super::MAX_DEPTH {
            return at + 1;
        }
        let span = at..file.next(open);
        let attributes = self.program.attributes(self.krate, file, span.clone());
        let mut hashes = Vec::from_iter(attributes.is_disabled.then_some(1));
        if attributes.is_uncertain {
            self.conditions(file, file.inside(open));
        }
        if attributes.is_uncertain || mode == Mode::ForeignMacro {
            hashes.push(layout::hash(file, span.clone(), &[], false));
        }
        self.depth += 1;
        for attribute in &attributes.list {
            self.reads_docs |= attribute.has_unknown_derive(file);
            let mut read = |span, mode| self.read(file, span, Vec::new(), &[], mode);
            match file.text(attribute.name) {
                "doc" => {
                    self.doc_attributes = mix(
                        self.doc_attributes,
                        layout::hash(file, attribute.span.clone(), &[], false),
                    )
                }
                _ if attribute.is_inert(file) => {}
                "derive" => hashes.extend(
                    attribute
                        .arguments(file)
                        .into_iter()
                        .map(|path| read(path, Mode::Code)),
                ),
                // The other options only decide where and for how long a result is kept.
                "cached" => {
                    let options = attribute
                        .options(file, &["batch", "key", "release", "skip"])
                        .into_iter();
                    hashes.push(of_set(options.map(|it| {
                        mix(file.word(it.start), read(it.start + 1..it.end, Mode::Code))
                    })));
                }
                _ => {
                    hashes.push(read(attribute.span.clone(), Mode::ForeignMacro));
                    self.code_in_strings(file, attribute.span.clone());
                }
            }
        }
        self.depth -= 1;
        // One cut for each, so that `#[derive(A)] #[derive(B)]` is `#[derive(A, B)]`.
        cuts.extend(hashes.into_iter().map(|hash| Cut {
            span: at..at,
            stand_in: Some(hash),
        }));
        cuts.push(span.clone().into());
        span.end
    }

    /// As in `#[serde(default = "none", with = "dates")]`.
    fn code_in_strings(&mut self, file: &File, span: Span) {
        for at in span.filter(|&at| file.kind(at) == Kind::Text) {
            let is_name = matches!(
                file.text(at - 2),
                "alias" | "rename" | "rename_all" | "tag" | "content"
            );
            let code = file
                .string(at)
                .filter(|_| !is_name)
                .and_then(|text| lex(file.path.clone(), &text).ok());
            if let Some(code) = code.map(Rc::new) {
                let is_path = code.path_end(code.all().start) == code.all().end;
                self.read(
                    &code,
                    code.all(),
                    Vec::new(),
                    &[],
                    if is_path { Mode::OwnMacro } else { Mode::Code },
                );
            }
        }
    }

    /// Notes whether each option in `span` is set, or links to what decides that.
    pub(super) fn conditions(&mut self, file: &File, span: Span) {
        for at in span.filter(|&at| file.kind(at) == Kind::Name && file.kind(at + 1) != Kind::Paren)
        {
            let value = file
                .string(at + 2)
                .filter(|_| file.kind(at + 1) == Kind::Equals);
            let is_left_open =
                file.kind(at - 1) == Kind::Dollar || file.kind(at + 2) == Kind::Dollar;
            let name = file.text(at);
            match self
                .program
                .is_set(self.krate, name, value.as_deref())
                .filter(|_| !is_left_open)
            {
                Some(is_set) => self.note(
                    mix(word(name), word(&value.unwrap_or_default())),
                    u64::from(is_set),
                ),
                None => {
                    let is_of_platform = super::conditions::is_of_platform(name);
                    let features = self.program.crates[self.krate].features;
                    self.edges
                        .extend((is_of_platform || is_left_open).then_some(self.program.platform));
                    self.edges.extend((!is_of_platform).then_some(features));
                }
            }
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
