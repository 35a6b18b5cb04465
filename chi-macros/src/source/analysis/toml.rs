//! Reads the TOML of manifests and lock files. Cargo has accepted them, so this checks nothing.

use std::collections::BTreeMap;

const MAX_DEPTH: usize = 32;

/// A table, a list, or any other value as its text. What is absent reads as empty.
#[derive(Default)]
pub(super) struct Value {
    pub(super) text: String,
    pub(super) list: Vec<Value>,
    pub(super) table: BTreeMap<String, Value>,
}

static ABSENT: Value = Value {
    text: String::new(),
    list: Vec::new(),
    table: BTreeMap::new(),
};

impl std::ops::Index<&str> for Value {
    type Output = Self;

    fn index(&self, key: &str) -> &Self {
        self.table.get(key).unwrap_or(&ABSENT)
    }
}

impl Value {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut parser = Parser(text.trim_start_matches('\u{feff}'));
        let (mut root, mut header) = (Self::default(), Vec::new());
        while parser.skip_space() {
            if parser.eat("[") {
                let is_list = parser.eat("[");
                header = parser.key()?;
                if is_list {
                    let (last, parents) = header.split_last()?;
                    let entry = root.at(parents).table.entry(last.clone()).or_default();
                    entry.list.push(Self::default());
                }
                while parser.eat("]") {}
            } else {
                parser.pair(root.at(&header), 0)?;
            }
        }
        Some(root)
    }

    pub(super) fn texts(&self) -> impl Iterator<Item = &str> {
        self.list.iter().map(|value| &*value.text)
    }

    pub(super) fn text_or<'a>(&'a self, default: &'a str) -> &'a str {
        if self.text.is_empty() {
            default
        } else {
            &self.text
        }
    }

    /// In a list of tables, a key means the last.
    fn at(&mut self, path: &[String]) -> &mut Self {
        path.iter().fold(self, |value, key| {
            let value = value.table.entry(key.clone()).or_default();
            match value.list.len() {
                0 => value,
                length => &mut value.list[length - 1],
            }
        })
    }
}

struct Parser<'a>(&'a str);

impl Parser<'_> {
    /// Returns whether anything is left.
    fn skip_space(&mut self) -> bool {
        self.0 = self.0.trim_ascii_start();
        while self.0.starts_with('#') {
            self.0 = self
                .0
                .split_once('\n')
                .unwrap_or_default()
                .1
                .trim_ascii_start();
        }
        !self.0.is_empty()
    }

    fn eat(&mut self, mark: &str) -> bool {
        self.skip_space();
        let rest = self.0.strip_prefix(mark);
        self.0 = rest.unwrap_or(self.0);
        rest.is_some()
    }

    fn key(&mut self) -> Option<Vec<String>> {
        let mut path = vec![self.text(b" \t.=]")?];
        while path.len() < MAX_DEPTH && self.eat(".") {
            path.push(self.text(b" \t.=]")?);
        }
        Some(path)
    }

    fn pair(&mut self, table: &mut Value, depth: usize) -> Option<()> {
        let key = self.key()?;
        self.eat("=").then_some(())?;
        *table.at(&key) = self.value(depth)?;
        Some(())
    }

    fn value(&mut self, depth: usize) -> Option<Value> {
        let mut value = Value::default();
        if depth > MAX_DEPTH {
            return None;
        } else if self.eat("[") {
            while !self.eat("]") {
                value.list.push(self.value(depth + 1)?);
                self.eat(",");
            }
        } else if self.eat("{") {
            while !self.eat("}") {
                self.pair(&mut value, depth + 1)?;
                self.eat(",");
            }
        } else {
            value.text = self.text(b",]}#\n")?;
        }
        Some(value)
    }

    /// A string, or else what comes before one of `ends`.
    fn text(&mut self, ends: &[u8]) -> Option<String> {
        let quotes = ["\"\"\"", "'''", "\"", "'"];
        let Some(quote) = quotes.into_iter().find(|quote| self.eat(quote)) else {
            let length = self
                .0
                .bytes()
                .take_while(|byte| !ends.contains(byte))
                .count();
            let text;
            (text, self.0) = self.0.split_at(length);
            return (length > 0).then(|| text.trim().to_owned());
        };
        let (bytes, mut end) = (self.0.as_bytes(), 0);
        let (mark, has_escapes) = (quote.as_bytes()[0], quote.starts_with('"'));
        while *bytes.get(end)? != mark || !self.0[end..].starts_with(quote) {
            end += 1 + usize::from(has_escapes && bytes[end] == b'\\');
        }
        let text = &self.0[..end];
        self.0 = self.0[end..].trim_start_matches(char::from(mark));
        Some(match has_escapes {
            true => text.replace("\\\\", "\\"),
            false => text.to_owned(),
        })
    }
}
