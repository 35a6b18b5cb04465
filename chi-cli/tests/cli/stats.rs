//! `stats`.

use std::fs::{self, File};
use std::sync::Mutex;

use serde_json::json;

use crate::rig::{Rig, Run, chi, column};

struct Log(Mutex<String>);

impl log::Log for Log {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        *self.0.lock().unwrap() += &format!("[INFO {}] {}\n", record.target(), record.args());
    }

    fn flush(&self) {}
}

#[test]
fn the_lines_that_a_cache_logs_add_up_to_its_stats() {
    static LOG: Log = Log(Mutex::new(String::new()));
    log::set_logger(&LOG).unwrap();
    log::set_max_level(log::LevelFilter::Info);
    let cache = chi::Cache::builder().namespace("users").build().unwrap();
    for key in [1, 1, 1, 2] {
        cache.compute(key, (), || "value".to_owned());
        cache.flush_stats();
    }
    let rig = Rig::new();
    let path = rig.path().join("log");
    fs::write(&path, &*LOG.0.lock().unwrap()).unwrap();

    let sum = &Run::of(chi().args(["stats", "--json"]).arg(&path)).json()[0];
    let stats = serde_json::to_value(cache.stats()).unwrap();
    for (name, count) in stats.as_object().unwrap() {
        assert!(sum[name] == *count || name == "compute_time", "{name}");
    }
    let text = Run::of(chi().arg("stats").stdin(File::open(path).unwrap())).ok();
    assert!(text.contains("memory  2     2       50.0%"), "{text}");
}

#[test]
fn a_log_may_be_messy() {
    let rig = Rig::new();
    let path = rig.path().join("log");
    let lines: [&[u8]; 7] = [
        b"\xff\xfe noise",
        b"\xff \x1b[32mINFO chi stats: {\"namespace\":\"a\",\"label\":\"file\",\"hits\":1}\x1b[0m\r",
        br#"{"message":"chi stats: {\"namespace\":\"a\",\"label\":\"file\",\"hits\":2}","level":3}"#,
        br#"chi stats: {"namespace":"b","label":"file","hits":18446744073709551615}"#,
        br#"chi stats: {"namespace":"b","label":"file","hits":-1}"#,
        br#"chi stats: {"namespace":"b","label":"file","hits":5,"newer":1}"#,
        br#"chi stats: {"namespace":"a","la"#,
    ];
    fs::write(&path, lines.join(&b'\n')).unwrap();
    let run = Run::of(chi().args(["stats", "--json"]).args([&path, &path]));
    let sums = run.fails(0, "cut short or malformed: 2").json();
    assert_eq!(column(&sums, "hits"), json!([6, u64::MAX]));
    assert_eq!(sums[1]["newer"], 2);
}

#[test]
fn a_log_that_is_missing_or_has_no_stats_is_said() {
    let rig = Rig::new();
    Run::of(chi().arg("stats").arg(rig.path().join("missing"))).fails(4, "cannot read");
    Run::of(chi().arg("stats")).fails(1, "chi::flush_stats()");
}
