//! The names, imports, modules, macros and impls that a macro's call seems to write.

use super::attributes::end_of_attributes;
use super::hash::Word;
use super::impls::Header;
use super::imports::Import;
use super::items::{Item, ItemId};
use super::skim::Place;
use super::texts::{Text, any_token, declared_names, starts_impl};
use super::tokens::{File, Kind, Span};
use super::{Program, Result};

pub(super) struct Writer {
    pub(super) item: ItemId,
    /// The input comes first.
    pub(super) texts: Vec<Text>,
    /// It runs a macro that has no source, and may make anything of the input.
    pub(super) has_foreign: bool,
}

impl Writer {
    /// The name at `at`. One that is left to the input can be any there.
    fn names<'a>(&'a self, text: &'a Text, at: usize) -> Vec<(&'a Text, usize)> {
        let input = &self.texts[0];
        match text.file.kind(at) {
            Kind::Dollar => input.lone_names().map(|at| (input, at)).collect(),
            _ => vec![(text, at)],
        }
    }

    /// The types that it declares: by their names, and by those of the metavariables that stand for one.
    fn types(&self) -> Vec<(bool, Word)> {
        let mut types = Vec::new();
        for text @ Text { file, .. } in &self.texts {
            for at in text
                .declarations(false)
                .filter(|&at| matches!(file.kind(at - 1), Kind::Struct | Kind::Enum))
            {
                let is_variable = file.kind(at) == Kind::Dollar;
                types.push((is_variable, file.word(at + usize::from(is_variable))));
            }
        }
        types
    }
}

impl Program<'_> {
    /// Returns whether it understood each import.
    pub(super) fn declare_written(&mut self, writer: &Writer, place: &Place) -> Result<bool> {
        let (node, texts) = (self.items[writer.item].node, &writer.texts);
        for name in declared_names(texts, false, writer.has_foreign) {
            self.bind_perhaps(place.scope, name, node);
        }
        if any_token(texts, |file, at| matches!(file.kind(at), Kind::Trait)) {
            self.scopes[place.scope].traits.push(node);
            for name in declared_names(texts, true, writer.has_foreign) {
                self.methods.declare(name, node);
            }
        }
        let mut is_understood = true;
        for (index, text @ Text { file, .. }) in texts.iter().enumerate() {
            // The modules that are written out around a token, each with its end.
            let (mut attributes, mut around) = (0..0, Vec::<(usize, Place)>::new());
            for at in text.outside_bodies(false) {
                around.retain(|module| at < module.0);
                let inner = around.last().map_or(place, |module| &module.1);
                match (file.kind(at), file.kind(at + 1)) {
                    (Kind::Pound, _) if at >= attributes.end => {
                        attributes = at..end_of_attributes(file, at, false)
                    }
                    (Kind::Use, next) if next != Kind::Less => {
                        let is_end = |&it: &usize| {
                            matches!(file.kind(it), Kind::Semi | Kind::Close | Kind::Use)
                        };
                        let end = file.trees(at + 1..text.span.end).find(is_end);
                        let mut import = Import::new(place.scope, file, None, Some(node));
                        import.reading.macro_crate = Some(text.krate);
                        is_understood &=
                            self.add_imports(import, at + 1..end.unwrap_or(text.span.end));
                    }
                    (Kind::Mod, Kind::Name) if file.kind(at + 2) == Kind::Brace => {
                        let module = self.add_written_module(writer, (text, at + 1), inner)?;
                        around.push((file.next(at + 2), module));
                    }
                    (Kind::Mod, Kind::Name | Kind::Dollar) => {
                        self.declare_module(writer, (text, at), attributes.clone(), inner)?
                    }
                    (Kind::Name, Kind::Bang) if file.text(at) == "macro_rules" => {
                        if index == 0
                            && file.kind(at + 2) == Kind::Name
                            && file.kind(at + 3).opens_group()
                        {
                            let first = self.items.len();
                            self.skim_items(file, at..file.next(at + 3), place)?;
                            if let Some(written) = self.items.get(first).map(|it| it.node) {
                                self.graph.link(written, node);
                                self.bind_perhaps(
                                    self.crates[text.krate].root,
                                    file.word(at + 2),
                                    written,
                                );
                            }
                        } else {
                            for (text, name) in writer.names(text, at + 2) {
                                self.define_written_macro(writer.item, text.file.word(name));
                            }
                        }
                    }
                    _ => {}
                }
            }
        }
        Ok(is_understood)
    }

    /// The place in a module that the call writes out. Only the modules in it that have files stand there.
    fn add_written_module(
        &mut self,
        writer: &Writer,
        (text, name): (&Text, usize),
        around: &Place,
    ) -> Result<Place> {
        let (node, mut place) = (
            self.items[writer.item].node,
            around.deeper(&text.file, name)?,
        );
        let name = text.file.text(name);
        place.scope = self.add_scope(
            around.scope,
            format!("{}::{name}", self.scopes[around.scope].path),
            false,
        );
        place.folders = around.folders.within(name);
        self.scopes[place.scope].unknowns.push(node);
        self.graph.link(node, self.scopes[place.scope].contents);
        Ok(place)
    }

    /// `attributes` are the last before the `mod` at `at`.
    fn declare_module(
        &mut self,
        writer: &Writer,
        (text, at): (&Text, usize),
        attributes: Span,
        place: &Place,
    ) -> Result<()> {
        let file = &text.file;
        if file.kind(at + 2 + usize::from(file.kind(at + 1) == Kind::Dollar)) != Kind::Semi {
            return Ok(());
        }
        let are_own = attributes.end == at
            || file.kind(attributes.end) == Kind::Pub && file.next(attributes.end + 1) >= at;
        let own = if are_own { attributes } else { at..at };
        let mut head = self.head(file, own.start, own.end..own.end, at, place.scope);
        head.limit = None;
        for (named_in, name) in writer.names(text, at + 1) {
            if !head.attributes.is_disabled {
                let (name, node) = (named_in.file.text(name), self.items[writer.item].node);
                self.add_module(file, name, &head, place, Some(node))?;
            }
        }
        Ok(())
    }

    /// A call is reached from the types, or else the traits, that the impls which it writes may be for.
    pub(super) fn tie_written_impls(&mut self) {
        for writer in std::mem::take(&mut self.macros.writers) {
            let Item { node, scope, .. } = self.items[writer.item];
            let (types, mut from, mut takes_input) =
                (writer.types(), Vec::new(), writer.has_foreign);
            for text @ Text { file, span, .. } in &writer.texts {
                self.tie_derives(file, span.clone(), node);
                for header in span
                    .clone()
                    .filter(|&at| starts_impl(file, at))
                    .map(|at| text.header(at))
                {
                    let Header {
                        generics,
                        interface,
                        subject,
                    } = Header::new(file, header.clone());
                    let names = interface
                        .into_iter()
                        .flatten()
                        .filter(|&at| file.is_capitalized(at));
                    let parameters = self.objects_of_parameters(scope, file, header.clone());
                    for at in names {
                        let objects = self.objects_of(file.word(at), file.text(at));
                        self.graph.nodes[objects].edges.extend(&parameters);
                        from.push(objects);
                    }
                    let is_declared =
                        |at| types.contains(&(file.kind(at - 1) == Kind::Dollar, file.word(at)));
                    if subject.clone().any(is_declared) {
                        continue;
                    }
                    let mut parts = self.parts(scope, file, subject, generics);
                    if parts.sure.is_empty() {
                        takes_input |= has_variable(file, header.clone());
                        parts = self.parts(scope, file, header, 0..0);
                    }
                    from.extend(parts.all());
                }
            }
            if let Some(Text { file, span, .. }) = writer.texts.first().filter(|_| takes_input) {
                from.extend(self.parts(scope, file, span.clone(), 0..0).all());
            }
            from.into_iter()
                .for_each(|from| self.graph.link(from, node));
        }
    }
}

fn has_variable(file: &File, mut span: Span) -> bool {
    span.any(|at| file.kind(at) == Kind::Dollar && file.kind(at + 1) != Kind::Crate)
}
