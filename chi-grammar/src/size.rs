//! Sizes as people write them.

/// Each unit is 1024 of the one before.
const UNITS: [&str; 7] = ["B", "KB", "MB", "GB", "TB", "PB", "EB"];

/// Reads a size in bytes: `4096`, `1k`, `64 MB`, `1.5 GiB`.
///
/// Units are powers of 1024, in any letter case. A fraction of a byte is dropped.
pub fn parse(text: &str) -> Result<u64, String> {
    bytes(text.trim()).map_err(|why| {
        format!("{text:?} is not a size: {why}; write one like \"64 MB\" or \"1.5 GiB\"")
    })
}

/// Writes a size for people, rounded to a tenth of its unit: `512 B`, `1.5 KB`, `64 MB`.
pub fn format(bytes: u64) -> String {
    let mut power = 0;
    loop {
        let unit = 1u128 << (10 * power);
        let tenths = (u128::from(bytes) * 10 + unit / 2) / unit;
        match (tenths / 10, tenths % 10) {
            (1024.., _) => power += 1,
            (whole, 0) => return format!("{whole} {}", UNITS[power]),
            (whole, tenth) => return format!("{whole}.{tenth} {}", UNITS[power]),
        }
    }
}

fn bytes(text: &str) -> Result<u64, String> {
    if text.starts_with('-') {
        return Err("it is negative".into());
    }
    let (number, unit) = Decimal::split(text).ok_or("it does not start with a number")?;
    let unit = unit.trim_start();
    let power = power_of(unit).ok_or_else(|| format!("{unit:?} is not a unit"))?;
    u64::try_from(number.times(1 << (10 * power))).map_err(|_| "it is 16 EB or more".into())
}

fn power_of(unit: &str) -> Option<usize> {
    match unit.to_ascii_uppercase().as_bytes() {
        b"" | b"B" | b"BYTE" | b"BYTES" => Some(0),
        [prefix] | [prefix, b'B' | b'I'] | [prefix, b'I', b'B'] => {
            (1..UNITS.len()).find(|&power| UNITS[power].as_bytes()[0] == *prefix)
        }
        _ => None,
    }
}

/// A number kept as its digits, so that scaling it by a unit loses nothing to floating point.
#[derive(Clone, Copy)]
pub(crate) struct Decimal<'a> {
    whole: &'a str,
    fraction: &'a str,
}

impl<'a> Decimal<'a> {
    /// Splits `12`, `1.5` or `.5` off the front of `text`.
    pub(crate) fn split(text: &'a str) -> Option<(Self, &'a str)> {
        let (whole, rest) = split_digits(text);
        let (fraction, rest) = match rest.strip_prefix('.').map(split_digits) {
            Some((fraction, rest)) if !fraction.is_empty() => (fraction, rest),
            _ => ("", rest),
        };
        (whole.len() + fraction.len() > 0).then_some((Self { whole, fraction }, rest))
    }

    /// This many of `unit`, rounded down. Saturates.
    pub(crate) fn times(self, unit: u64) -> u128 {
        let scaled = |digit: u8| u128::from(digit - b'0') * u128::from(unit);
        let whole = self.whole.bytes().fold(0u128, |sum, digit| {
            sum.saturating_mul(10).saturating_add(scaled(digit))
        });
        let fraction = self.fraction.bytes().rev();
        whole.saturating_add(fraction.fold(0, |carry, digit| (scaled(digit) + carry) / 10))
    }
}

fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unit_is_a_power_of_1024_in_any_case() {
        assert_eq!(parse("4096"), Ok(4096));
        assert_eq!(parse("0"), Ok(0));
        assert_eq!(parse("12 bytes"), Ok(12));
        assert_eq!(parse("1k"), Ok(1024));
        assert_eq!(parse(" 64 MB "), Ok(64 << 20));
        assert_eq!(parse("64mb"), Ok(64 << 20));
        assert_eq!(parse("1.5 GiB"), Ok(3 << 29));
        assert_eq!(parse("2Ti"), Ok(2 << 40));
    }

    #[test]
    fn fractions_are_exact_and_round_down() {
        assert_eq!(parse(".5k"), Ok(512));
        assert_eq!(parse("1.1k"), Ok(1126));
        assert_eq!(parse("18446744073709551615"), Ok(u64::MAX));
        assert_eq!(parse("15.99999999999999999999999 EB"), Ok(u64::MAX));
    }

    #[test]
    fn an_error_quotes_the_text_and_shows_an_example() {
        assert_eq!(
            parse("64 MX").unwrap_err(),
            r#""64 MX" is not a size: "MX" is not a unit; write one like "64 MB" or "1.5 GiB""#
        );
        assert!(parse("-1k").unwrap_err().contains("negative"));
        assert!(parse("16 EB").unwrap_err().contains("16 EB or more"));
        for text in [
            "", " ", ".", "k", "NaN", "inf", "1e3", "1.", "1.2.3", "1,000", "1 bb", "1 é",
        ] {
            assert!(parse(text).is_err(), "{text:?}");
        }
        assert!(parse(&"9".repeat(500)).is_err());
    }

    #[test]
    fn sizes_print_in_the_largest_unit_that_fits() {
        assert_eq!(format(0), "0 B");
        assert_eq!(format(1023), "1023 B");
        assert_eq!(format(1536), "1.5 KB");
        assert_eq!(format((1 << 20) - 1), "1 MB");
        assert_eq!(format(512 << 20), "512 MB");
        assert_eq!(format(u64::MAX), "16 EB");
    }
}
