//! A hash of tokens that is blind to what a formatter changes: trailing commas, the braces of
//! closures and match arms, and the semicolon after a last `return`.

use super::hash::{Word, mix, word};
use super::tokens::{File, Kind, Span};

const COMMA: Word = word(",");
const CLOSING_BRACE: Word = word("}");

/// Tokens that are left out, or for which a hash stands.
#[derive(Clone)]
pub(super) struct Cut {
    pub(super) span: Span,
    pub(super) stand_in: Option<u64>,
}

impl From<Span> for Cut {
    fn from(span: Span) -> Self {
        let stand_in = None;
        Self { span, stand_in }
    }
}

/// Whether the macro is known to read its input as expressions. In any other, a comma may have a meaning.
#[rustfmt::skip]
pub(super) fn is_plain_macro(name: &str) -> bool {
    matches!(
        name,
        "anyhow" | "assert" | "assert_eq" | "assert_ne" | "bail" | "concat" | "dbg" | "debug" | "debug_assert"
            | "debug_assert_eq" | "debug_assert_ne" | "ensure" | "eprint" | "eprintln" | "error" | "format" | "format_args"
            | "info" | "json" | "lazy_static" | "matches" | "panic" | "print" | "println" | "thread_local" | "todo" | "trace"
            | "unimplemented" | "unreachable" | "vec" | "warn" | "write" | "writeln"
    )
}

/// What is known of the group that is being read.
#[derive(Clone, Copy, Default)]
struct Group {
    open: usize,
    is_exact: bool,
    keeps_last_comma: bool,
    /// Its braces are optional, and left out.
    is_bare: bool,
    has_arms: bool,
    is_in_where_clause: bool,
    is_in_closure_parameters: bool,
    /// Where the body of the last closure starts.
    closure_body: usize,
    is_in_jump: bool,
}

/// What is known of some tokens beyond their spelling. Both lists are in order.
#[derive(Default)]
pub(super) struct Notes {
    /// Each covers whole trees.
    pub(super) cuts: Vec<Cut>,
    /// The inputs of macros that read them as Rust does, but for a last comma.
    pub(super) plain_inputs: Vec<usize>,
    pub(super) docs_count: bool,
}

pub(super) fn hash(file: &File, span: Span, notes: &Notes) -> u64 {
    let cuts = &*notes.cuts;
    let tokens = &*file.tokens;
    let (mut hash, mut last, mut at, mut cut) = (0, 0, span.start, 0);
    let (mut group, mut outer) = (Group::default(), Vec::new());
    while at < span.end {
        let token = &tokens[at];
        if notes.docs_count && token.docs != 0 {
            hash = mix(hash, token.docs);
        }
        while cut < cuts.len() && cuts[cut].span.start < at {
            cut += 1;
        }
        if cut < cuts.len() && cuts[cut].span.start == at {
            hash = cuts[cut].stand_in.map_or(hash, |it| mix(hash, it));
            (at, cut) = (cuts[cut].span.end, cut + 1);
            continue;
        }
        let mut counted = token.word;
        match token.kind {
            Kind::Paren | Kind::Bracket | Kind::Brace => {
                let inner = group.enter(file, at, notes);
                outer.push(std::mem::replace(&mut group, inner));
                counted = if inner.is_bare { 0 } else { counted };
            }
            Kind::Close => {
                let inner = std::mem::replace(&mut group, outer.pop().unwrap_or_default());
                if inner.is_bare {
                    // An arm without braces ends in a comma.
                    let goes_on = !matches!(file.kind(at + 1), Kind::Comma | Kind::Close);
                    let needs_comma = group.has_arms && goes_on && last != CLOSING_BRACE;
                    counted = if needs_comma { COMMA } else { 0 };
                }
            }
            _ if group.is_exact => {}
            Kind::Comma if group.is_optional_comma(file, at, last) => counted = 0,
            Kind::Semi if group.is_in_jump && file.word(at + 1) == CLOSING_BRACE => counted = 0,
            Kind::Semi => (group.is_in_jump, group.is_in_where_clause) = (false, false),
            Kind::Jump => group.is_in_jump = at == group.open + 1 || ends_statement(file, at - 1),
            Kind::FatArrow => group.has_arms = true,
            Kind::Where => group.is_in_where_clause = true,
            Kind::Pipe if group.is_in_closure_parameters => {
                (group.is_in_closure_parameters, group.closure_body) = (false, at + 1);
            }
            Kind::Pipe => group.is_in_closure_parameters = starts_expression(file.kind(at - 1)),
            _ => {}
        }
        if counted != 0 {
            (hash, last) = (mix(hash, counted), counted);
        }
        at += 1;
    }
    hash
}

impl Group {
    fn enter(&mut self, file: &File, open: usize, notes: &Notes) -> Self {
        let is_unknown_input = file.calls_macro(open - 2) && !is_plain_macro(file.text(open - 2));
        let after = file.kind(file.next(open));
        let is_exact = self.is_exact
            || is_unknown_input && notes.plain_inputs.binary_search(&open).is_err()
            // A pattern of `macro_rules!`.
            || matches!(after, Kind::FatArrow) && file.word(self.open.max(3) - 3) == const { word("macro_rules") };
        let is_brace = matches!(file.kind(open), Kind::Brace);
        self.is_in_where_clause &= !is_brace;
        let is_whole_body = matches!(file.kind(open - 1), Kind::FatArrow)
            && !matches!(after, Kind::Dot | Kind::Question)
            || self.closure_body == open && matches!(after, Kind::Comma | Kind::Semi | Kind::Close);
        Self {
            open,
            is_exact,
            keeps_last_comma: is_unknown_input,
            is_bare: is_brace && is_whole_body && !is_exact && is_one_expression(file, open),
            ..Self::default()
        }
    }

    fn is_optional_comma(&self, file: &File, at: usize, last: Word) -> bool {
        match file.kind(at + 1) {
            Kind::Close => !self.keeps_last_comma && !may_be_tuple_of_one(file, self.open, at),
            Kind::Greater => true,
            Kind::Brace | Kind::Semi if self.is_in_where_clause => true,
            _ => self.has_arms && last == CLOSING_BRACE,
        }
    }
}

fn ends_statement(file: &File, at: usize) -> bool {
    matches!(file.kind(at), Kind::Semi) || file.word(at) == CLOSING_BRACE
}

fn starts_expression(before: Kind) -> bool {
    use Kind::{And, Colon, Comma, Equals, FatArrow, Jump, OtherKeyword, Qualifier, Semi};
    before.opens_group()
        || matches!(
            before,
            And | Colon | Comma | Equals | FatArrow | Jump | OtherKeyword | Qualifier | Semi
        )
}

fn is_one_expression(file: &File, open: usize) -> bool {
    let inside = file.inside(open);
    let is_jump = file.kind(inside.start) == Kind::Jump;
    let is_inner_end = |at| file.kind(at) == Kind::Semi && !(is_jump && at + 1 == inside.end);
    !inside.is_empty() && !file.trees(inside.clone()).any(is_inner_end)
}

/// Whether the trailing `comma` may be all that makes a tuple of the group at `open`.
fn may_be_tuple_of_one(file: &File, open: usize, comma: usize) -> bool {
    if file.kind(open) != Kind::Paren {
        return false;
    }
    match file.kind(open - 1) {
        Kind::Name | Kind::SelfType | Kind::Greater | Kind::Question | Kind::Fn => return false,
        Kind::Close if file.word(open - 1) != CLOSING_BRACE => return false,
        Kind::Bang if file.calls_macro(open - 2) => return false,
        // A repetition in `macro_rules!`.
        Kind::Dollar => return true,
        _ => {}
    }
    // The commas of generic arguments and of a closure's parameters part no elements.
    let (mut angles, mut is_in_pipes) = (0_usize, false);
    !file.trees(open + 1..comma).any(|at| {
        match file.kind(at) {
            Kind::Less => angles += 1,
            Kind::Greater => angles = angles.saturating_sub(1),
            Kind::Pipe => is_in_pipes = !is_in_pipes,
            _ => {}
        }
        file.kind(at) == Kind::Comma && angles == 0 && !is_in_pipes
    })
}
