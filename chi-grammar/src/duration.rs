//! Durations as people write them.

use std::time::Duration;

use crate::size::Decimal;

// In nanoseconds.
const SECOND: u64 = 1_000_000_000;
const MINUTE: u64 = 60 * SECOND;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;
const WEEK: u64 = 7 * DAY;
const MONTH: u64 = 30 * DAY;
const YEAR: u64 = 365 * DAY;

const BELOW_TWENTY: &str = "zero one two three four five six seven eight nine ten eleven twelve \
                            thirteen fourteen fifteen sixteen seventeen eighteen nineteen";
const TENS_FROM_TWENTY: &str = "twenty thirty forty fifty sixty seventy eighty ninety";

/// Reads a duration: `25` (seconds), `10 min`, `1.5h`, `1 minute and ten seconds`, `1:30:15`.
///
/// A month is 30 days and a year 365. Letter case matters only in `M`, a month, and `m`, a minute.
/// `now` is zero. `never` is [`Duration::MAX`], and so is anything over 2⁶⁴ ns (584 years).
pub fn parse(text: &str) -> Result<Duration, String> {
    match nanos(text.trim()) {
        Ok(nanos) => Ok(u64::try_from(nanos).map_or(Duration::MAX, Duration::from_nanos)),
        Err(why) => Err(format!(
            "{text:?} is not a duration: {why}; write one like \"10 min\", \"1h 30m\" or \"never\""
        )),
    }
}

/// Writes a duration briefly and exactly, in a form that [`parse`] reads: `1h 30m`, `250ms`.
pub fn format(duration: Duration) -> String {
    const UNITS: [(u64, &str); 8] = [
        (YEAR, "y"),
        (DAY, "d"),
        (HOUR, "h"),
        (MINUTE, "m"),
        (SECOND, "s"),
        (1_000_000, "ms"),
        (1_000, "us"),
        (1, "ns"),
    ];
    let mut left = match u64::try_from(duration.as_nanos()) {
        Ok(0) => return "0s".into(),
        Ok(nanos) => nanos,
        Err(_) => return "never".into(),
    };
    let mut terms = Vec::new();
    for (unit, name) in UNITS {
        if left >= unit {
            terms.push(format!("{}{name}", left / unit));
            left %= unit;
        }
    }
    terms.join(" ")
}

fn nanos(text: &str) -> Result<u128, String> {
    if text.is_empty() {
        Err("it is empty".into())
    } else if text.starts_with('-') {
        Err("it is negative".into())
    } else if text.eq_ignore_ascii_case("now") {
        Ok(0)
    } else if text.eq_ignore_ascii_case("never") {
        Ok(u128::MAX)
    } else if let Some((seconds, "")) = Decimal::split(text) {
        Ok(seconds.times(SECOND))
    } else if text.contains(':') {
        clock(text).ok_or_else(|| "with colons it must be h:mm or h:mm:ss".into())
    } else {
        sum_of_terms(text)
    }
}

/// `h:mm` or `h:mm:ss`. Only the seconds may have a fraction.
fn clock(text: &str) -> Option<u128> {
    let mut fields = text.split(':');
    let mut total = 0u128;
    for (unit, field) in [HOUR, MINUTE, SECOND].into_iter().zip(&mut fields) {
        let (number, rest) = Decimal::split(field)?;
        let in_range = unit == HOUR || number.times(1) < 60;
        if !rest.is_empty() || !in_range || (unit != SECOND && field.contains('.')) {
            return None;
        }
        total = total.saturating_add(number.times(unit));
    }
    fields.next().is_none().then_some(total)
}

/// Terms stand side by side, or are joined by a comma, an `and` or both.
fn sum_of_terms(mut text: &str) -> Result<u128, String> {
    let mut total = 0u128;
    loop {
        let (nanos, rest) = split_term(text)?;
        total = total.saturating_add(nanos);
        if rest.is_empty() {
            return Ok(total);
        }
        text = rest.trim_start();
        text = text.strip_prefix(',').unwrap_or(text).trim_start();
        let (word, rest) = split_word(text);
        if word.eq_ignore_ascii_case("and") {
            text = rest.trim_start();
        }
    }
}

/// Splits a number and its unit off the front of `text`.
fn split_term(text: &str) -> Result<(u128, &str), String> {
    if let Some((number, rest)) = Decimal::split(text) {
        split_unit(rest).map(|(unit, rest)| (number.times(unit), rest))
    } else if let Some((number, rest)) = split_number_words(text) {
        split_unit(rest).map(|(unit, rest)| (number * u128::from(unit), rest))
    } else if text.is_empty() {
        Err("it stops short".into())
    } else {
        Err(format!("a number is missing at {text:?}"))
    }
}

/// `seven`, `forty`, `forty five` or `forty-five`.
fn split_number_words(text: &str) -> Option<(u128, &str)> {
    let place = |words: &str, word: &str| {
        let mut places = (0..).zip(words.split(' '));
        places.find_map(|(place, known)| known.eq_ignore_ascii_case(word).then_some(place))
    };
    let (word, rest) = split_word(text);
    if let Some(number) = place(BELOW_TWENTY, word) {
        return Some((number, rest));
    }
    let tens = 20 + 10 * place(TENS_FROM_TWENTY, word)?;
    let (word, after) = split_word(rest.strip_prefix('-').unwrap_or(rest.trim_start()));
    Some(match place(BELOW_TWENTY, word) {
        Some(ones @ 1..=9) => (tens + ones, after),
        _ => (tens, rest),
    })
}

fn split_unit(text: &str) -> Result<(u64, &str), String> {
    let (word, rest) = split_word(text.trim_start());
    let unit = match &*word.to_ascii_lowercase() {
        "" => return Err("a number has no unit".into()),
        "m" if word == "M" => MONTH,
        "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
        "m" | "min" | "mins" | "minute" | "minutes" => MINUTE,
        "h" | "hr" | "hrs" | "hour" | "hours" => HOUR,
        "d" | "day" | "days" => DAY,
        "w" | "wk" | "wks" | "week" | "weeks" => WEEK,
        "mo" | "mon" | "mons" | "month" | "months" => MONTH,
        "y" | "yr" | "yrs" | "year" | "years" => YEAR,
        other => sub_second(other).ok_or_else(|| format!("{word:?} is not a unit"))?,
    };
    Ok((unit, rest))
}

/// humantime's units, which are used only below a second: its months and years are not CHI's.
fn sub_second(unit: &str) -> Option<u64> {
    let unit = match unit.strip_suffix('s').unwrap_or(unit) {
        "millisecond" => "ms",
        "microsecond" | "micro" | "μ" => "us",
        "nanosecond" => "ns",
        _ => unit,
    };
    let one = humantime::parse_duration(&format!("1{unit}")).ok()?;
    (one.as_secs() == 0).then_some(one.subsec_nanos().into())
}

fn split_word(text: &str) -> (&str, &str) {
    let end = text.find(|c: char| !c.is_alphabetic());
    text.split_at(end.unwrap_or(text.len()))
}

#[cfg(test)]
mod tests;
