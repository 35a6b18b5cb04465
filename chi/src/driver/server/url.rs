//! The `url` option, and keeping its password out of sight.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fmt::Display;

use percent_encoding::percent_decode_str;

use super::Peer;
use crate::base::{Error, Result};
use crate::driver::Settings;

/// A server's URL, in which every client finds the password where this type does.
pub(crate) struct Url {
    driver: &'static str,
    pub(crate) text: String,
    pub(crate) peer: Peer,
    /// Parameters follow a password, of which they may be the rest.
    may_split_password: bool,
}

impl Url {
    /// The first of `schemes` is the one that messages suggest.
    pub(crate) fn new(driver: &'static str, schemes: &[&str], settings: &Settings) -> Result<Self> {
        let example = format!("{}://user:password@host/database", schemes[0]);
        let bad = |why: &str| Error::config(format!("bad `url` for the {driver} driver: {why}"));
        let url = settings.url().ok_or_else(|| {
            Error::config(format!(
                "the {driver} driver needs a `url`, such as {example:?}"
            ))
        })?;
        let (scheme, rest) = (url.trim().split_once("://"))
            .filter(|(scheme, _)| schemes.contains(scheme))
            .ok_or_else(|| bad(&format!("expected the form {example:?}")))?;
        let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        // Part of a password could otherwise pass for a host or a database, and be shown.
        if tail.contains('@') {
            return Err(bad(
                "in a password or a parameter, write / ? # @ as %2F %3F %23 %40",
            ));
        }
        let (login, host) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (path, query) = tail.split_once('?').unwrap_or((tail, ""));
        if host.contains('=') || path.contains('=') {
            return Err(bad("parameters go after a ?; elsewhere, write = as %3D"));
        }

        // After a wrong separator, a password is part of another parameter's value.
        let parameters = query.split('&');
        let mut from_password = (parameters.clone()).skip_while(|pair| !speaks_of_password(pair));
        let may_split_password = from_password.nth(1).is_some();
        let passwords = (parameters.flat_map(passwords_in))
            .chain(login.split_once(':').map(|(_, password)| password));
        let mut secrets: Vec<_> = passwords.flat_map(spellings).collect();
        secrets.retain(|secret| !secret.is_empty());
        // Hiding a part of a password first would leave the rest of it in sight.
        secrets.sort_by_key(|secret| Reverse(secret.len()));
        let at = if login.is_empty() { "" } else { "@" };
        Ok(Self {
            driver,
            may_split_password,
            text: format!("{scheme}://{}{at}{host}{tail}", login.replace('@', "%40")),
            peer: Peer {
                name: format!("{scheme}://{host}{path}").escape_debug().collect(),
                secrets,
            },
        })
    }

    /// Takes out the parameters that `pick` gives a name to, and returns them by that name.
    pub(crate) fn split_off(
        &self,
        pick: impl Fn(&str) -> Option<&'static str>,
    ) -> (String, HashMap<&'static str, String>) {
        let (start, query) = self.text.split_once('?').unwrap_or((&self.text, ""));
        let (mut picked, mut others) = (HashMap::new(), Vec::new());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            match pick(&decode(name)) {
                Some(name) => drop(picked.insert(name, decode(value))),
                None => others.push(pair),
            }
        }
        let mark = if others.is_empty() { "" } else { "?" };
        (format!("{start}{mark}{}", others.join("&")), picked)
    }

    /// The error for a URL that is wrong, in words that repeat none of it.
    pub(crate) fn rejected(&self, why: impl Display) -> Error {
        Error::config(format!("bad `url` for the {} driver: {why}", self.driver))
    }

    /// The same, in words that may quote a parameter.
    pub(crate) fn rejected_quoting(&self, why: impl Display) -> Error {
        if self.may_split_password {
            return self.rejected(
                "a parameter is wrong, and is not shown as some follow a password; in a password, \
                 write & as %26",
            );
        }
        self.rejected(self.peer.redact(&why.to_string()))
    }
}

/// The parsers of some clients skip these, wherever they stand.
const SKIPPED: [char; 3] = ['\t', '\n', '\r'];

fn speaks_of_password(text: &str) -> bool {
    decode(&text.replace(SKIPPED, "")).contains("pass")
}

/// What follows each `=` of a parameter that comes straight after a name for a password.
fn passwords_in(pair: &str) -> impl Iterator<Item = &str> {
    pair.match_indices('=').filter_map(|(at, _)| {
        let name = pair[..at].rsplit('=').next()?;
        speaks_of_password(name).then_some(&pair[at + 1..])
    })
}

/// The password as it is written, and as each client may send it.
fn spellings(password: &str) -> [String; 4] {
    let tidy = (password.split('#').next().unwrap_or_default()).replace(SKIPPED, "");
    let as_in_a_form = tidy.replace('+', " ");
    let [plain, tidy, as_in_a_form] = [password, &tidy, &as_in_a_form].map(decode);
    // Spaces and control characters are dropped from the end of a URL.
    let trim = |text: String| text.trim_end_matches(|it| it <= ' ').to_owned();
    [password.to_owned(), plain, trim(tidy), trim(as_in_a_form)]
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(url: &str) -> Result<Url> {
        let settings = Settings {
            url: Some(url.to_owned()),
            ..Settings::default()
        };
        Url::new("db", &["db"], &settings)
    }

    #[test]
    fn a_password_is_hidden_wherever_it_stands_and_however_it_is_spelt() {
        let url = parse("db://ann:p@s%20s@host:1/main?password=other").unwrap();
        assert_eq!(url.text, "db://ann:p%40s%20s@host:1/main?password=other");
        assert_eq!(url.peer.name, "db://host:1/main");
        assert_eq!(url.peer.redact("p@s s, p@s%20s, other"), "***, ***, ***");
    }

    #[test]
    fn a_password_is_hidden_as_the_client_would_send_it() {
        for (rest, sent) in [
            ("host?password=top+secret", "top secret"),
            ("host?password=secret#note", "secret"),
            ("host?password=secret\0", "secret"),
            ("host?%70assword=secret", "secret"),
            ("ann:sec\nret@host", "secret"),
            ("ann:secret@host?sentinel_password=s", "secret"),
        ] {
            let url = parse(&format!("db://{rest}")).unwrap();
            assert_eq!(url.peer.redact(sent), "***", "{rest:?}");
        }
    }

    #[test]
    fn a_url_that_could_be_misread_is_refused_unquoted() {
        for url in [
            "db://ann:12/secret@host",
            "db://ann:12#secret@host",
            "db://host?password=a@secret",
            "ann:secret@host",
            "secret://host",
        ] {
            let message = parse(url).err().unwrap().to_string();
            assert!(message.starts_with("bad `url`") && !message.contains("secret"));
        }
    }
}
