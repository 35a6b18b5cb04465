//! The lines of a log that `chi stats` sums.
#![no_main]

#[path = "../../chi-cli/src/counts.rs"]
mod counts;

libfuzzer_sys::fuzz_target!(|log: &str| {
    let mut sum = counts::Counts::default();
    for (_, line) in log.lines().filter_map(counts::parse) {
        let before = sum.total(&["hits"]);
        sum.add(line);
        assert!(sum.total(&["hits"]) >= before && sum.compute_time >= 0.0);
    }
});
