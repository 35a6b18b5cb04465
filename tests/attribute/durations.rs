//! Every duration of the table, as a literal in both macros.

use crate::stage::*;

/// Lists each literal with the seconds that the attribute and `config!` make of it.
macro_rules! read {
    ($($text:literal),+) => {
        [$({
            #[cached(ns = concat!("attribute ", $text), expires_in = $text)]
            fn f() {}
            chi::config! { namespace $text { expires_in = $text } }
            f();
            chi::cache($text).unwrap().set("key", ()).unwrap();
            ($text, lifetime_in(concat!("attribute ", $text)), lifetime_in($text))
        }),+]
    };
}

fn lifetime_in(namespace: &str) -> u64 {
    let cache = chi::cache(namespace).unwrap();
    // An entry that expires at once may be swept at once.
    let Some(key) = cache.get_keys().unwrap().pop() else {
        return 0;
    };
    let expiry = cache.get_expires_at(key).unwrap().unwrap();
    expiry.duration_since(CLOCK.now()).unwrap().as_secs()
}

#[test]
fn each_literal_means_what_the_table_says() {
    on(MEMORY, || {
        let rows = include_str!("../data/durations.tsv")
            .lines()
            .skip(1)
            .map(|row| {
                let (text, seconds) = row.split_once('\t').unwrap();
                (text, seconds.parse().unwrap(), seconds.parse().unwrap())
            });
        let read = read![
            "25",
            "0",
            "3s",
            "5 seconds",
            "1 sec",
            "2 secs",
            "1m",
            "10 min",
            "10 mins",
            "10 Minutes",
            "10 MIN",
            " 10 min ",
            "1 minute and 10 seconds",
            "1 hour",
            "2 hr",
            "1.5h",
            "1h30m",
            "1h, 5m",
            "1:30",
            "1:30:15",
            "1d",
            "3 days",
            "1w",
            "2 weeks",
            "1M",
            "1 mo",
            "2 months",
            "1y",
            "2 years",
            "1 minute and ten seconds"
        ];
        assert_eq!(read[..], rows.collect::<Vec<_>>());
    });
}
