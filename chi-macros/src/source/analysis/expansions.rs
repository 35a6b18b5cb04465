//! What a macro's call in an item reaches, and what it takes from the build.

use std::rc::Rc;

use super::graph::NodeId;
use super::hash::{mix, word};
use super::includes::Included;
use super::items::{Item, ItemKind};
use super::layout::{self, Notes, is_plain_macro};
use super::scan::{Mode, Scan};
use super::scopes::Target;
use super::tokens::{File, Kind};

/// How deep expressions may include each other.
const MAX_INCLUDES: usize = 4;

impl Scan<'_, '_> {
    /// Returns the mode of its input, which it adds to `plain_inputs` if its layout cannot matter.
    pub(super) fn macro_call(
        &mut self,
        file: &Rc<File>,
        name: usize,
        plain_inputs: &mut Vec<usize>,
    ) -> Mode {
        let reading = self.reading();
        let targets = self.program.resolve_macro(self.scope, file, name, reading);
        self.link_targets(file.word(name), &targets, false);
        let own = self.program.definitions(&targets);
        if own.len() > 1 {
            // Of those in textual scope, the last one before the call is meant.
            let order = self.program.items[self.item].order;
            let earlier = own
                .iter()
                .filter(|&&it| self.program.item(it).is_some_and(|it| it.order < order));
            self.note(file.word(name), earlier.count() as u64);
        }
        own.iter().for_each(|&it| self.expand(it));
        let is_plain = |&it: &NodeId| self.program.item(it).is_some_and(takes_only_fragments);
        if !own.is_empty() && own.iter().all(is_plain) {
            plain_inputs.push(name + 2);
        }
        self.built_in(file, name);
        match file.text(name) {
            _ if !own.is_empty() => Mode::OwnMacro,
            name if is_plain_macro(name)
                || name.starts_with("include")
                || name.ends_with("env") =>
            {
                Mode::PlainMacro
            }
            _ => Mode::ForeignMacro,
        }
    }

    /// The names in a macro's body mean what they do where it is called.
    pub(super) fn expand(&mut self, definition: NodeId) {
        self.edges.push(definition);
        if self.macro_crate.is_some() {
            return self.pending_macros.push(definition);
        }
        let key = (definition, self.scope);
        if !self.program.macros.expansions.contains_key(&key) {
            let (mut scan, mut done) = (Scan::new(self.program, self.item), Vec::new());
            (scan.scope, scan.pending_macros) = (self.scope, vec![definition]);
            while let Some(next) = scan.pending_macros.pop() {
                if let Some(item) = scan.program.item(next).filter(|_| !done.contains(&next)) {
                    done.push(next);
                    let (file, body) = (item.file.clone(), item.macro_body());
                    scan.macro_crate = Some(scan.program.scopes[item.scope].krate);
                    scan.has_unread_imports |=
                        body.clone().any(|at| matches!(file.kind(at), Kind::Use));
                    let hash = scan.read(&file, body, Vec::new(), &[], Mode::PlainMacro);
                    scan.note(0, hash);
                }
            }
            let (edges, links) = scan.finish();
            let hub = self.program.graph.add(String::new());
            self.program.graph.nodes[hub].edges = edges;
            let hash = links.iter().fold(0, |hash, link| mix(hash, link.in_place));
            self.program.macros.expansions.insert(key, (hub, hash));
        }
        let (hub, hash) = self.program.macros.expansions[&key];
        self.edges.push(hub);
        self.note(self.program.identity(Target::node(definition)), hash);
    }

    /// Notes what the compiler's own macros take from the build.
    fn built_in(&mut self, file: &Rc<File>, name: usize) {
        let (input, token) = (name + 2, &file.tokens[name]);
        let hash = match file.text(name) {
            "cfg" => return self.conditions(file, file.inside(input)),
            "cfg_select" => {
                let conditions = file
                    .trees(file.inside(input))
                    .filter(|&at| file.kind(at) != Kind::Brace);
                return conditions.for_each(|at| self.conditions(file, at..file.next(at)));
            }
            "write" | "writeln" => return self.method(word("write_fmt"), "write_fmt", true),
            // These make names that no token has.
            "paste" | "concat_idents" => return self.edges.push(self.program.all_of(self.krate)),
            "include" | "include_str" | "include_bytes" => self.included(file, name),
            "env" | "option_env" => self.variable(file, input),
            "line" => u64::from(token.line),
            "column" => file.text[..token.start]
                .chars()
                .rev()
                .take_while(|&it| it != '\n')
                .count() as u64,
            "file" => word(&file.path.to_string_lossy()),
            "module_path" => word(&self.program.scopes[self.program.module_of(self.scope)].path),
            _ => return,
        };
        // With the input, or two calls in a cached function could swap their values unnoticed.
        let written = layout::hash(file, input..file.next(input), &Notes::default());
        self.note(mix(token.word, written), hash);
    }

    fn variable(&mut self, file: &File, input: usize) -> u64 {
        // In a path, the file's content counts and not its place.
        let is_in_path = (input - 10..input).any(|at| {
            file.text(at).starts_with("include")
                && file.calls_macro(at)
                && file.next(at + 2) > input
        });
        let Some(name) = file.string(input + 1) else {
            return self.program.build.nonce;
        };
        match self.program.variable(self.krate, &name) {
            _ if is_in_path => 0,
            Some(value) => value.map_or(0, |it| word(&it)),
            None => self
                .program
                .hash_folder(&self.program.crates[self.krate].package.folder.clone()),
        }
    }

    fn included(&mut self, file: &Rc<File>, name: usize) -> u64 {
        let caller = match self.macro_crate {
            Some(_) => self.program.items[self.item].file.clone(),
            None => file.clone(),
        };
        match self.program.included(self.scope, &caller, file, name + 2) {
            Included::Nothing => 0,
            Included::File(path) if file.text(name) != "include" => self.program.hash_file(&path),
            Included::File(path) => match self.program.read_source(&path) {
                Ok(Some(code)) if self.depth < MAX_INCLUDES => {
                    self.depth += 1;
                    let hash = self.read(&code, code.all(), Vec::new(), &[], Mode::PlainMacro);
                    self.depth -= 1;
                    hash
                }
                Ok(None) => 0,
                _ => self.program.build.nonce,
            },
            Included::Within(folder) => {
                // Code that is not read may name anything.
                self.edges.extend(
                    (file.text(name) == "include").then(|| self.program.all_of(self.krate)),
                );
                self.program.hash_folder(&folder)
            }
        }
    }
}

/// Whether the macro leaves each group in its input to the compiler's parser, and shows it to no other macro.
fn takes_only_fragments(definition: &Item) -> bool {
    let (file, body) = (&*definition.file, definition.macro_body());
    let sees_tokens = |at| {
        file.word(at) == const { word("tt") }
            || file.calls_macro(at) && !is_plain_macro(file.text(at))
    };
    let is_pattern = |&at: &usize| file.kind(file.next(at)) == Kind::FatArrow;
    let is_matched_group = |at| file.kind(at).opens_group() && file.kind(at - 1) != Kind::Dollar;
    let mut patterns = file.trees(body.clone()).filter(is_pattern);
    definition.kind == ItemKind::Macro
        && !patterns.any(|at| file.inside(at).any(is_matched_group))
        && !body.clone().any(sees_tokens)
}
