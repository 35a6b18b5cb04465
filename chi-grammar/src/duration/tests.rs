use super::*;

#[track_caller]
fn seconds(text: &str) -> u64 {
    let duration = parse(text).unwrap();
    assert_eq!(duration.subsec_nanos(), 0);
    duration.as_secs()
}

#[test]
fn a_plain_number_is_seconds() {
    assert_eq!(seconds("25"), 25);
    assert_eq!(seconds(" 0 "), 0);
    assert_eq!(parse("0.25"), Ok(Duration::from_millis(250)));
}

#[test]
fn a_month_is_30_days_and_a_year_365() {
    assert_eq!(seconds("2 weeks"), 14 * 86_400);
    assert_eq!(seconds("1 mo"), 30 * 86_400);
    assert_eq!(seconds("2 years"), 730 * 86_400);
}

#[test]
fn letter_case_matters_only_in_a_lone_m() {
    assert_eq!(seconds("1M"), 30 * 86_400);
    assert_eq!(seconds("1m"), 60);
    assert_eq!(seconds("10 MIN"), 600);
    assert_eq!(seconds("1H"), 3600);
    assert_eq!(seconds("1000 MS"), 1);
}

#[test]
fn terms_add_up() {
    assert_eq!(seconds("1h30m"), 5400);
    assert_eq!(seconds("1h, 5m"), 3900);
    assert_eq!(seconds("1 hour, 1 minute, and 10 seconds"), 3670);
}

#[test]
fn numbers_may_be_words() {
    assert_eq!(seconds("1 minute and ten seconds"), 70);
    assert_eq!(seconds("Thirteen s"), 13);
    assert_eq!(seconds("nineteen seconds"), 19);
    assert_eq!(seconds("ninety seconds"), 90);
    assert_eq!(seconds("forty-five seconds"), 45);
    assert_eq!(seconds("twenty one seconds"), 21);
}

#[test]
fn colons_start_from_hours() {
    assert_eq!(seconds("1:30"), 5400);
    assert_eq!(seconds("100:30:15"), 361_815);
    assert_eq!(parse("0:00:01.5"), Ok(Duration::from_millis(1500)));
}

#[test]
fn units_go_down_to_nanoseconds() {
    assert_eq!(parse("250ms"), Ok(Duration::from_millis(250)));
    assert_eq!(parse("5 milliseconds"), Ok(Duration::from_millis(5)));
    assert_eq!(parse("1.5 µs"), Ok(Duration::from_nanos(1500)));
    assert_eq!(parse("1s 2 usec 3ns"), Ok(Duration::new(1, 2003)));
}

#[test]
fn fractions_are_exact() {
    assert_eq!(seconds("1.1h"), 3960);
    assert_eq!(seconds(".1y"), 3_153_600);
    let precise = Duration::new(9_999_999_999, 999_999_999);
    assert_eq!(parse("9999999999.9999999999999999999999s"), Ok(precise));
}

#[test]
fn now_is_zero_and_an_absurd_length_is_never() {
    assert_eq!(parse("now"), Ok(Duration::ZERO));
    assert_eq!(seconds("500 years"), 500 * 365 * 86_400);
    let nines = "9".repeat(500);
    let twice = format!("{nines}y {nines}y");
    for text in ["never", "Never", "1000 years", &nines, &twice] {
        assert_eq!(parse(text), Ok(Duration::MAX));
    }
}

#[test]
fn an_error_quotes_the_text_and_shows_an_example() {
    assert_eq!(
        parse("10 mni").unwrap_err(),
        r#""10 mni" is not a duration: "mni" is not a unit; write one like "10 min", "1h 30m" or "never""#
    );
    assert!(parse("").unwrap_err().contains("empty"));
    assert!(parse("-5s").unwrap_err().contains("negative"));
    assert!(parse("1h30").unwrap_err().contains("no unit"));
    assert!(parse("\u{1b}[2J").unwrap_err().contains(r"\u{1b}"));
}

#[test]
fn nothing_doubtful_is_guessed_at() {
    let doubtful = "NaN|inf|1e3|.|1.|1.2.3s|1,5h|min|1h and|1h,|and 1h|1h -5m|1h never|ten|\
                    1:|:30|1:60|1.5:30|1:2:3:4|1:30 min|١ s";
    for text in doubtful.split('|') {
        assert!(parse(text).is_err(), "{text:?}");
    }
}

#[test]
fn durations_print_briefly() {
    assert_eq!(format(Duration::ZERO), "0s");
    assert_eq!(format(Duration::from_secs(5400)), "1h 30m");
    assert_eq!(format(Duration::from_millis(250)), "250ms");
    assert_eq!(format(Duration::MAX), "never");
}

#[test]
fn what_is_printed_parses_back() {
    for shift in 0..64 {
        for nanos in [u64::MAX, 0x9e37_79b9_7f4a_7c15, 1 << 63] {
            let duration = Duration::from_nanos(nanos >> shift);
            assert_eq!(parse(&format(duration)), Ok(duration));
        }
    }
}

#[test]
fn any_four_fragments_give_an_error_or_a_duration_that_prints() {
    let fragments = [
        "", "1", ".", ":", " ", ",", "-", "M", "µs", "and", "forty", "\u{a0}",
    ];
    for n in 0..fragments.len().pow(4) {
        let pick = |place| fragments[n / fragments.len().pow(place) % fragments.len()];
        let text: String = (0..4).map(pick).collect();
        match parse(&text) {
            Ok(duration) => assert_eq!(parse(&format(duration)), Ok(duration)),
            Err(message) => assert!(message.starts_with(&format!("{text:?}"))),
        }
    }
}
