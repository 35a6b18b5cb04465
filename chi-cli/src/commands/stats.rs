//! `stats`: summing the lines that `chi::flush_stats` logs.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};

use serde_json::Map;

use crate::counts::{Counts, parse};
use crate::outcome::{Outcome, Status, warn};
use crate::progress::{self, Progress};
use crate::report::{Report, Table, seconds_unless_zero};

const MARK: &str = "chi stats: ";

/// By namespace and label.
type Sums = BTreeMap<(String, String), Counts>;

pub(super) fn sum(logs: &[PathBuf], outcome: &Outcome) -> Report {
    let mut sums = Sums::new();
    for log in logs {
        let title = format!("reading lines of {}", log.display());
        match progress::during(&title, |progress| read(log, &mut sums, progress)) {
            Ok(0) => {}
            Ok(bad) => warn(format!(
                "{log:?}: stats lines cut short or malformed: {bad}"
            )),
            Err(error) => {
                outcome.note(Status::Failed.because(format!("cannot read {log:?}: {error}")))
            }
        }
    }
    if sums.is_empty() {
        outcome.note(Status::Unmet.because(
            "found no stats; a program logs them, at the info level, with `chi::flush_stats()`",
        ));
    }
    tabulate(sums)
}

/// Returns how many stats lines could not be read.
fn read(log: &Path, sums: &mut Sums, progress: &Progress) -> io::Result<u64> {
    let reader: Box<dyn BufRead> = if log == Path::new("-") {
        Box::new(io::stdin().lock())
    } else {
        Box::new(BufReader::new(File::open(log)?))
    };
    let mut bad = 0;
    for line in reader.split(b'\n') {
        if let Some((_, text)) = String::from_utf8_lossy(&line?).split_once(MARK) {
            match parse(text) {
                Some((name, counts)) => sums.entry(name).or_default().add(counts),
                None => bad += 1,
            }
        }
        progress.step();
    }
    Ok(bad)
}

fn tabulate(sums: Sums) -> Report {
    let mut table = Table::new([
        "LABEL",
        "HITS",
        "MISSES",
        "HIT RATE",
        "SETS",
        "EVICTIONS",
        "ERRORS",
        "COMPUTING",
        "TIME SAVED?",
        "NAMESPACE",
    ]);
    for ((namespace, label), sum) in sums {
        let hits = sum.total(&["hits"]);
        let misses = sum.total(&["absent_misses", "expired_misses"]);
        let reads = hits as f64 + misses as f64;
        let hit_rate = (reads > 0.0).then(|| hits as f64 / reads);
        let cells = [
            label.clone(),
            hits.to_string(),
            misses.to_string(),
            hit_rate.map_or("-".into(), |rate| format!("{:.1}%", rate * 100.0)),
            sum.total(&["sets"]).to_string(),
            sum.total(&["evictions"]).to_string(),
            sum.total(&["get_errors", "set_errors"]).to_string(),
            format!("{:.3}s", sum.compute_time),
            seconds_unless_zero(sum.time_saved),
            namespace.clone(),
        ];
        let counts = sum.counts.into_iter();
        let mut object: Map<_, _> = counts.map(|(name, count)| (name, count.into())).collect();
        object.extend([
            ("namespace".into(), namespace.into()),
            ("label".into(), label.into()),
            ("compute_time".into(), sum.compute_time.into()),
            ("hit_rate".into(), hit_rate.into()),
        ]);
        object.extend((sum.time_saved > 0.0).then(|| ("time_saved".into(), sum.time_saved.into())));
        table.add(cells, object.into());
    }
    table.into_report()
}
