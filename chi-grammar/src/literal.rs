//! Option values that can be written down, and how each kind is read.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::{duration, size, spelling};

/// A value as written in a macro, a builder call or a file.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs)]
pub enum Literal {
    Text(String),
    Integer(i128),
    Float(f64),
    Flag(bool),
    Duration(Duration),
    Time(SystemTime),
    List(Vec<String>),
}

/// What an option takes, and the [`Literal`] that it is read into.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Any text.
    Text,
    /// A short name that needs no escaping in a key, a pattern or a quoted SQL identifier.
    Word,
    /// One of these words, or an object of the user's own. Read as lower-case text.
    Choice(&'static [&'static str]),
    /// Texts, as a list or separated by commas.
    List,
    /// `true` or `false`.
    Flag,
    /// An integer within these bounds.
    Count(u64, u64),
    /// Bytes, as an integer or text. Read as an integer.
    Size,
    /// Unix permission bits, as an integer or octal text. Read as an integer.
    Mode,
    /// A float from 0 to 1.
    Share,
    /// A float that is 0, or at least 1. A flag counts as 0 or 1.
    Multiplier,
    /// Text or a number of seconds. Read as a duration.
    Duration,
    /// A flag, or a duration that implies `true`.
    FlagOrDuration,
    /// Seconds since 1970 or RFC 3339 text. Read as a time.
    Time,
    /// A block of options.
    Subcache,
    /// A block of free-form names and values.
    Params,
    /// Rust code, which no literal can stand for.
    Code,
}

impl Kind {
    /// Checks `literal` and puts it in this kind's one form.
    pub fn read(self, literal: Literal) -> Result<Literal, String> {
        use Literal as L;
        match (self, literal) {
            (Self::Text, text @ L::Text(_)) => Ok(text),
            (Self::Word, L::Text(text)) if is_word(&text) => Ok(L::Text(text)),
            (Self::Choice(words), L::Text(word)) => choose(&word, words),
            (Self::List, L::Text(text)) => self.read(L::List(split_list(&text))),
            (Self::List, L::List(list)) if !list.is_empty() => Ok(L::List(list)),
            (Self::Flag | Self::FlagOrDuration, flag @ L::Flag(_)) => Ok(flag),
            (Self::Count(min, max), L::Integer(count)) => self.within(count, min, max),
            (Self::Size, L::Integer(bytes)) => self.within(bytes, 0, u64::MAX),
            (Self::Size, L::Text(text)) => size::parse(&text).map(|bytes| L::Integer(bytes.into())),
            (Self::Mode, L::Integer(bits)) if is_usable_mode(bits) => Ok(L::Integer(bits)),
            (Self::Mode, L::Text(text)) => {
                match i128::from_str_radix(text.trim_start_matches("0o"), 8) {
                    Ok(bits) if is_usable_mode(bits) => Ok(L::Integer(bits)),
                    _ => Err(self.refuse(&L::Text(text))),
                }
            }
            (Self::Share | Self::Multiplier, L::Integer(number)) => {
                self.read(L::Float(number as f64))
            }
            (Self::Share, L::Float(share)) if (0.0..=1.0).contains(&share) => Ok(L::Float(share)),
            (Self::Multiplier, L::Flag(on)) => Ok(L::Float(u8::from(on).into())),
            (Self::Multiplier, L::Float(by)) if by == 0.0 || by >= 1.0 => Ok(L::Float(by)),
            (Self::Duration | Self::FlagOrDuration, span) => {
                self.read_duration(span).map(L::Duration)
            }
            (Self::Time, time) => self.read_time(time).map(L::Time),
            (_, other) => Err(self.refuse(&other)),
        }
    }

    fn read_duration(self, literal: Literal) -> Result<Duration, String> {
        match literal {
            Literal::Duration(span) => Ok(span),
            Literal::Text(text) => duration::parse(&text),
            Literal::Integer(seconds) if seconds >= 0 => duration::parse(&seconds.to_string()),
            Literal::Float(seconds) if seconds >= 0.0 => {
                Ok(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
            }
            other => Err(self.refuse(&other)),
        }
    }

    fn read_time(self, literal: Literal) -> Result<SystemTime, String> {
        let time = match &literal {
            Literal::Time(time) => Some(*time),
            Literal::Text(text) => parse_time(text.trim()),
            Literal::Integer(seconds) => u64::try_from(*seconds)
                .ok()
                .and_then(|seconds| UNIX_EPOCH.checked_add(Duration::from_secs(seconds))),
            _ => None,
        };
        time.ok_or_else(|| self.refuse(&literal))
    }

    fn within(self, number: i128, min: u64, max: u64) -> Result<Literal, String> {
        let literal = Literal::Integer(number);
        if (min.into()..=max.into()).contains(&number) {
            Ok(literal)
        } else {
            Err(self.refuse(&literal))
        }
    }

    fn refuse(self, found: &Literal) -> String {
        let found = match found {
            Literal::Text(text) => format!("{text:?}"),
            Literal::Integer(number) => number.to_string(),
            Literal::Float(number) => format!("{number:?}"),
            Literal::Flag(flag) => flag.to_string(),
            Literal::Duration(span) => duration::format(*span),
            Literal::Time(_) => "a time".to_owned(),
            Literal::List(list) => format!("a list of {}", list.len()),
        };
        format!("expected {}, found {found}", self.expectation())
    }

    /// What this kind takes, in words.
    pub fn expectation(self) -> String {
        let fixed = match self {
            Self::Choice(words) => return format!("one of {}", words.join(", ")),
            Self::Count(min, u64::MAX) => return format!("a whole number of at least {min}"),
            Self::Count(min, max) => return format!("a whole number from {min} to {max}"),
            Self::Text => "text",
            Self::Word => "1 to 40 letters, digits, `_`, `-` or `.`",
            Self::List => "a list of one or more texts",
            Self::Flag => "true or false",
            Self::Size => "a size such as \"64 MB\" or a number of bytes",
            Self::Mode => "octal permissions that let the owner read and write, such as 0o660",
            Self::Share => "a number from 0 to 1",
            Self::Multiplier => "true, false, 0 or a number of at least 1",
            Self::Duration => "a duration such as \"10 min\"",
            Self::FlagOrDuration => "true, false or a duration such as \"30 s\"",
            Self::Time => "seconds since 1970 or a UTC time such as \"2030-01-01T00:00:00Z\"",
            Self::Subcache | Self::Params => "a block of options",
            Self::Code => "a Rust expression",
        };
        fixed.to_owned()
    }
}

/// Reads RFC 3339. A time with no offset is in UTC.
fn parse_time(text: &str) -> Option<SystemTime> {
    let as_utc = |text| humantime::parse_rfc3339_weak(text).ok();
    let Some(sign) = text.rfind(['+', '-']).filter(|&at| at > "2030-01-01".len()) else {
        return as_utc(text);
    };
    let (local, digits) = (
        as_utc(&text[..sign])?,
        text[sign + 1..].replacen(':', "", 1),
    );
    let offset: u64 = digits
        .parse()
        .ok()
        .filter(|offset| digits.len() == 4 && offset / 100 < 24 && offset % 100 < 60)?;
    let offset = Duration::from_secs(offset / 100 * 3600 + offset % 100 * 60);
    if text[sign..].starts_with('+') {
        local.checked_sub(offset)
    } else {
        local.checked_add(offset)
    }
}

fn choose(word: &str, words: &[&str]) -> Result<Literal, String> {
    let folded = word.to_ascii_lowercase().replace('-', "");
    if words.contains(&&*folded) {
        Ok(Literal::Text(folded))
    } else {
        Err(spelling::unknown("choice", word, words))
    }
}

fn is_word(text: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte);
    (1..=40).contains(&text.len()) && text.bytes().all(is_plain)
}

fn split_list(text: &str) -> Vec<String> {
    let items = text
        .split(',')
        .map(str::trim)
        .filter(|item| !item.is_empty());
    items.map(str::to_owned).collect()
}

/// Also catches `660` written for `0o660`, which is out of range.
fn is_usable_mode(bits: i128) -> bool {
    (0..=0o777).contains(&bits) && bits & 0o600 == 0o600
}
