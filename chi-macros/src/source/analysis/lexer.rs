//! Splits source into tokens. `syn` takes many times as long in a debug build, where macros are not optimised.

use std::path::PathBuf;

use super::hash::{mix, of_bytes};
use super::tokens::{File, Kind, PADDING, Token};

const EDGE: Token = Token {
    kind: Kind::Edge,
    word: 0,
    docs: 0,
    line: 0,
    start: 0,
    end: 0,
    next: 0,
};

/// The error is the line of a bracket, string or comment that has no partner or no end.
pub(super) fn lex(path: PathBuf, text: &str) -> Result<File, u32> {
    // The compiler reads all three so.
    let mut text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
    if text.starts_with("#!") && !text[2..].trim_start().starts_with('[') {
        text.replace_range(..2, "//");
    }
    let length = text.len();
    // So that a look ahead needs no check.
    text.push_str("\n\n\n\n");
    let mut lexer = Lexer {
        bytes: text.as_bytes(),
        length,
        at: 0,
        line: 1,
    };
    let tokens = lexer.tokens()?.into();
    Ok(File { path, text, tokens })
}

struct Lexer<'a> {
    bytes: &'a [u8],
    length: usize,
    at: usize,
    line: u32,
}

impl Lexer<'_> {
    fn tokens(&mut self) -> Result<Vec<Token>, u32> {
        let (mut tokens, mut open) = (Vec::new(), Vec::new());
        let pad = |tokens: &mut Vec<Token>| {
            for next in tokens.len() + 1..=tokens.len() + PADDING {
                tokens.push(Token { next, ..EDGE });
            }
        };
        pad(&mut tokens);
        let mut next = PADDING;
        loop {
            let docs = self.skip_space().ok_or(self.line)?;
            if self.at >= self.length {
                break;
            }
            let (mut start, line) = (self.at, self.line);
            let Some(kind) = self.token(&mut start) else {
                return Err(line);
            };
            next += 1;
            match kind {
                Kind::Paren | Kind::Bracket | Kind::Brace => open.push(next - 1),
                Kind::Close => tokens[open.pop().ok_or(line)?].next = next,
                _ => {}
            }
            tokens.push(Token {
                kind,
                word: of_bytes(self.bytes, start, self.at),
                docs,
                line,
                start,
                end: self.at,
                next,
            });
        }
        pad(&mut tokens);
        match open.pop() {
            Some(at) => Err(tokens[at].line),
            None => Ok(tokens),
        }
    }

    /// Returns a hash of the doc comments on the way.
    fn skip_space(&mut self) -> Option<u64> {
        let (bytes, mut docs) = (self.bytes, 0);
        while self.at < self.length {
            let start = self.at;
            match bytes[start] {
                b' ' | b'\t'..=b'\r' => self.step(),
                b'/' if matches!(bytes[start + 1], b'/' | b'*') => {
                    self.comment()?;
                    if bytes[start + 2] == bytes[start + 1] {
                        docs = mix(docs, of_bytes(bytes, start, self.at));
                    }
                }
                _ => break,
            }
        }
        Some(docs)
    }

    fn step(&mut self) {
        self.line += (self.bytes[self.at] == b'\n') as u32;
        self.at += 1;
    }

    fn comment(&mut self) -> Option<()> {
        if self.bytes[self.at + 1] == b'/' {
            while self.bytes[self.at] != b'\n' {
                self.at += 1;
            }
            return Some(());
        }
        let mut depth = 0_usize;
        while self.at < self.length {
            match (self.bytes[self.at], self.bytes[self.at + 1]) {
                (b'/', b'*') => (depth, self.at) = (depth + 1, self.at + 2),
                (b'*', b'/') => (depth, self.at) = (depth - 1, self.at + 2),
                _ => self.step(),
            }
            if depth == 0 {
                return Some(());
            }
        }
        None
    }

    /// Moves `start` past the `r#` of a raw name.
    fn token(&mut self, start: &mut usize) -> Option<Kind> {
        let (bytes, first) = (self.bytes, self.bytes[self.at]);
        self.skip_word();
        if self.at == *start {
            return match first {
                b'"' => self.quoted(b'"').map(|()| Kind::Text),
                b'\'' => self.character_or_lifetime(),
                _ => Some(self.mark()),
            };
        }
        match (&bytes[*start..self.at], bytes[self.at]) {
            ([b'0'..=b'9', ..], _) => Some(Kind::Literal),
            (b"r", b'#') if is_in_word(bytes[self.at + 1]) => {
                self.at += 1;
                *start = self.at;
                self.skip_word();
                Some(Kind::Name)
            }
            (b"r" | b"br" | b"cr", b'"' | b'#') => self.raw_string(),
            (word, _) => Some(keyword(word)),
        }
    }

    fn skip_word(&mut self) {
        while is_in_word(self.bytes[self.at]) {
            self.at += 1;
        }
    }

    fn quoted(&mut self, quote: u8) -> Option<()> {
        self.at += 1;
        while self.at < self.length {
            let byte = self.bytes[self.at];
            self.step();
            if byte == quote {
                return Some(());
            } else if byte == b'\\' {
                self.step();
            }
        }
        None
    }

    fn raw_string(&mut self) -> Option<Kind> {
        let bytes = self.bytes;
        let hashes_at = |at: usize| bytes[at..].iter().take_while(|&&it| it == b'#').count();
        let hashes = hashes_at(self.at);
        self.at += hashes + 1;
        while self.at < self.length {
            self.step();
            if bytes[self.at - 1] == b'"' && hashes_at(self.at) >= hashes {
                self.at += hashes;
                return Some(Kind::Text);
            }
        }
        None
    }

    fn character_or_lifetime(&mut self) -> Option<Kind> {
        let start = self.at;
        self.at += 1;
        self.skip_word();
        if self.at > start + 1 && self.bytes[self.at] != b'\'' {
            return Some(Kind::Lifetime);
        }
        self.at = start;
        self.quoted(b'\'').map(|()| Kind::Literal)
    }

    fn mark(&mut self) -> Kind {
        let (kind, length) = match (self.bytes[self.at], self.bytes[self.at + 1]) {
            (b':', b':') => (Kind::PathSep, 2),
            (b'-', b'>') => (Kind::Arrow, 2),
            (b'=', b'>') => (Kind::FatArrow, 2),
            (b'&', b'&') | (b'.', b'.') | (b'=' | b'!', b'=') => (Kind::OtherMark, 2),
            (b'(', _) => (Kind::Paren, 1),
            (b'[', _) => (Kind::Bracket, 1),
            (b'{', _) => (Kind::Brace, 1),
            (b')' | b']' | b'}', _) => (Kind::Close, 1),
            (b'&', _) => (Kind::And, 1),
            (b'!', _) => (Kind::Bang, 1),
            (b':', _) => (Kind::Colon, 1),
            (b',', _) => (Kind::Comma, 1),
            (b'$', _) => (Kind::Dollar, 1),
            (b'.', _) => (Kind::Dot, 1),
            (b'=', _) => (Kind::Equals, 1),
            (b'>', _) => (Kind::Greater, 1),
            (b'<', _) => (Kind::Less, 1),
            (b'|', _) => (Kind::Pipe, 1),
            (b'#', _) => (Kind::Pound, 1),
            (b'?', _) => (Kind::Question, 1),
            (b';', _) => (Kind::Semi, 1),
            (b'*', _) => (Kind::Star, 1),
            _ => (Kind::OtherMark, 1),
        };
        self.at += length;
        kind
    }
}

fn is_in_word(byte: u8) -> bool {
    matches!(byte, b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'_' | 0x80..)
}

fn keyword(word: &[u8]) -> Kind {
    match word {
        b"as" => Kind::As,
        b"const" => Kind::Const,
        b"crate" => Kind::Crate,
        b"dyn" => Kind::Dyn,
        b"enum" => Kind::Enum,
        b"extern" => Kind::Extern,
        b"fn" => Kind::Fn,
        b"for" => Kind::For,
        b"impl" => Kind::Impl,
        b"let" => Kind::Let,
        b"mod" => Kind::Mod,
        b"mut" => Kind::Mut,
        b"pub" => Kind::Pub,
        b"Self" => Kind::SelfType,
        b"self" => Kind::SelfValue,
        b"static" => Kind::Static,
        b"struct" => Kind::Struct,
        b"super" => Kind::Super,
        b"trait" => Kind::Trait,
        b"type" => Kind::Type,
        b"use" => Kind::Use,
        b"where" => Kind::Where,
        b"async" | b"unsafe" => Kind::Qualifier,
        b"return" | b"break" | b"continue" => Kind::Jump,
        b"if" | b"else" | b"match" | b"while" | b"loop" | b"in" | b"move" | b"ref" => {
            Kind::OtherKeyword
        }
        _ => Kind::Name,
    }
}
