//! What every driver's reading of a URL must keep to.

use crate::base::Result;
use crate::driver::Settings;
use crate::driver::server::Url;

const SECRET: &str = "hunter2";

/// The input is a byte for the scheme and the form, and then text. That is the rest of the URL, or
/// else the two ends of a password, escaped or not, which stands in the login or in `parameter`.
///
/// `read` gives the passwords that the client would send. Each must be one that errors hide.
pub(crate) fn check(
    input: &[u8],
    schemes: &[&str],
    parameter: &str,
    read: impl Fn(&Url) -> Result<Vec<String>>,
) {
    let Some((&choice, text)) = input.split_first() else {
        return;
    };
    let text = String::from_utf8_lossy(text);
    if text.contains(SECRET) {
        return;
    }
    let scheme = schemes[usize::from(choice / 4) % schemes.len()];
    let (start, end) = text.split_once('\0').unwrap_or((&text, ""));
    let url = match choice % 4 {
        0 => format!("{scheme}://ann:{start}{SECRET}{end}@host/0"),
        1 => format!("{scheme}://host/0?{parameter}={start}{SECRET}{end}"),
        _ => format!("{scheme}://{text}"),
    };
    let settings = Settings { url };
    let shown = Url::new("fuzzed", schemes, &settings).and_then(|url| {
        for password in read(&url)? {
            let left = url.peer.redact(&password).replace('*', "");
            assert!(
                left.chars().all(|it| it <= ' '),
                "{:?} shows {left:?}",
                settings.url
            );
        }
        Ok(url.peer.name)
    });
    let shown = shown.unwrap_or_else(|error| error.to_string());
    assert!(!shown.contains(SECRET), "{:?} gives {shown}", settings.url);
}
