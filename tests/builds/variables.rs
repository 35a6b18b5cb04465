//! `CHI_EXPLAIN`, `CHI_VERIFY` and `CHI_ADOPT`, and the time that hits have saved.

use std::collections::{HashMap, HashSet};

use crate::stage::*;
use crate::versions::{build, made};

#[cached(release = build(), controls, tags = [("row", id)], expires_in = 100)]
fn ask(id: u32) -> String {
    advance(2);
    chi::depend_on_env("MODEL");
    made()
}

#[cached(release = build(), watch_content = folder().join("input"))]
async fn parse() -> String {
    made()
}

#[cached(track)]
fn stage() -> String {
    format!("{}+{}", ask(1), made())
}

#[cached(storage = "memory")]
fn local() {
    advance(3);
}

/// It reads what chi is not told of.
#[cached]
fn hidden(id: u32) -> Result<HashMap<u32, String>, ()> {
    run();
    let text = std::fs::read_to_string(folder().join("hidden")).map_err(drop)?;
    Ok((id..id + 20).map(|id| (id, text.clone())).collect())
}

#[cached(cache_err, verify = false)]
fn tolerant() -> Result<HashSet<u32>, ()> {
    run();
    (folder().join("hidden").exists())
        .then(|| (0..50).collect())
        .ok_or(())
}

#[cached(release = build(), num_uses = if build() == "a" { 100 } else { 2 })]
fn rationed() -> String {
    made()
}

/// It is not `Clone`, and cannot be read back once it is empty.
#[derive(Serialize, Deserialize)]
struct Lopsided {
    #[serde(skip_serializing_if = "String::is_empty")]
    text: String,
}

#[cached]
fn lopsided() -> Lopsided {
    let text = std::fs::read_to_string(folder().join("hidden")).unwrap();
    Lopsided { text }
}

#[cached(release = build(), single_flight = false)]
fn unshared(_round: u32) -> String {
    made()
}

fn obey(order: &str) -> String {
    let answer = |word: &str| match word {
        "skip" => run().to_string(),
        "parse" => block_on(parse()),
        "tolerant" => tolerant().is_ok().to_string(),
        "lopsided" => format!("{:?}", lopsided().text),
        "unshared" => {
            let rounds = (0..40).map(|round| together(4, |_| unshared(round)));
            rounds
                .flatten()
                .filter(|it| it.starts_with('b'))
                .count()
                .to_string()
        }
        "rationed" => rationed(),
        "stage" => stage(),
        "local" => (local(), String::new()).1,
        "wait" => (advance(200), String::new()).1,
        "runs" => runs().to_string(),
        "many" => (0..400)
            .filter(|&id| hidden(id).is_ok())
            .count()
            .to_string(),
        "hidden" => hidden(0).map_or("failed".into(), |all| all[&0].clone()),
        "faults" => {
            let faults = faults();
            let names = |it: &chi::Error| it.to_string().contains("`builds::variables::hidden`");
            assert!(
                faults
                    .iter()
                    .all(|it| it.kind() == chi::ErrorKind::Outdated && names(it))
            );
            faults.len().to_string()
        }
        id => ask(id.parse().unwrap()),
    };
    Vec::from_iter(order.split(' ').map(answer)).join(" ")
}

fn write(name: &str, text: &str) {
    std::fs::write(folder().join(name), text).unwrap();
}

fn explained(environment: &[(&str, &str)], order: &str) -> Vec<String> {
    let lines = Peer::stderr(&[environment, &[("CHI_EXPLAIN", "1")]].concat(), &[order]);
    // The times include the little that really passes.
    let whole = |word: &str| {
        word.parse()
            .map_or(word.to_owned(), |it: f64| it.floor().to_string())
    };
    let shorten = |line: &String| {
        let words = Vec::from_iter(line.split(' ').map(whole));
        words.join(" ").replace("builds::variables::", "")
    };
    lines.iter().map(shorten).collect()
}

#[test]
fn each_miss_is_explained_once_and_all_is_summed_at_exit() {
    with_peers(SHARED, obey, || {
        assert_eq!(
            explained(&[], "1 2 3 1 1 local local"),
            [
                "chi: miss in `ask`: no entry",
                "chi: miss in `ask`: no entry (3 times)",
                "chi: `ask`: 2 hits, 3 misses, 6 s spent, 4 s saved",
                "chi: `local`: 1 hit, 1 miss, 3 s spent, 3 s saved",
            ]
        );
        assert_eq!(Peer::stderr(&[], &["4 local"]), [""; 0]);
    });
}

#[test]
fn an_explanation_names_what_has_changed() {
    with_peers(SHARED, obey, || {
        let first = |environment: &[_], order| explained(environment, order).remove(0);
        write("input", "first");
        Peer::start().ask("stage 2 3 4 parse");
        write("input", "second");
        chi::invalidate_tag(("row", 2)).unwrap();
        let file = format!("`parse`: watched file {:?} changed", folder().join("input"));
        for (line, reason) in [
            (first(&[], "parse"), &*file),
            (first(&[], "2"), "`ask`: tag (\"row\", 2) changed"),
            (
                first(&[("MODEL", "large")], "3"),
                "`ask`: variable \"MODEL\" changed",
            ),
            (
                first(&[("BUILD", "b")], "stage"),
                "`stage`: function ask changed",
            ),
            (
                first(&[("BUILD", "b")], "3"),
                "`ask`: it was edited, or its `version` or `release` changed",
            ),
            (first(&[], "wait 4"), "`ask`: expired"),
        ] {
            assert_eq!(line, format!("chi: miss in {reason}"));
        }
    });
}

#[test]
fn a_value_that_cannot_be_read_and_an_unknown_name_are_reported_once() {
    with_peers(&["file"], obey, || {
        let environment = [
            ("CHI_EXPLAIN", "2"),
            ("CHI_VERIFY", "1.5"),
            ("CHI_ADOPT", "ask, sk,variables::parse"),
        ];
        assert_eq!(
            Peer::stderr(&environment, &["1 local"]),
            [
                "chi: CHI_EXPLAIN is \"2\", and so is ignored; write 1 or 0",
                "chi: CHI_VERIFY is \"1.5\", and so is ignored; write 1, or a share between 0 and 1 such as 0.01",
                "chi: CHI_ADOPT names \"sk\", which is no cached function of this program",
            ]
        );
    });
}

#[test]
fn a_verified_hit_that_differs_is_reported_and_replaced() {
    with_peers(ALL, obey, || {
        let verifying = || Peer::with(&[("CHI_VERIFY", "1")]);
        write("hidden", "old");
        let mut peer = verifying();
        assert_eq!(peer.ask("hidden runs"), "old 1");
        write("hidden", "new");
        assert_eq!(peer.ask("hidden hidden runs faults"), "new new 2 1");
        if SHARED.contains(&&*store()) {
            assert_eq!(verifying().ask("hidden hidden runs faults"), "new new 1 0");
        }
    });
}

#[test]
fn a_body_that_fails_while_verifying_leaves_the_hit_standing() {
    with_peers(SHARED, obey, || {
        write("hidden", "old");
        Peer::start().ask("hidden");
        Peer::start().ask("tolerant");
        assert_eq!(
            Peer::with(&[("CHI_VERIFY", "1")]).ask("tolerant runs faults"),
            "true 1 0"
        );
        std::fs::remove_file(folder().join("hidden")).unwrap();
        let mut peer = Peer::with(&[("CHI_VERIFY", "1")]);
        assert_eq!(peer.ask("hidden tolerant runs faults"), "old true 2 0");
    });
}

#[test]
fn the_bodys_own_result_is_returned_even_if_it_could_not_be_read_back() {
    with_peers(&["file"], obey, || {
        write("hidden", "old");
        Peer::start().ask("lopsided");
        write("hidden", "");
        assert_eq!(Peer::with(&[("CHI_VERIFY", "1")]).ask("lopsided"), r#""""#);
    });
}

#[test]
fn callers_that_do_not_wait_for_each_other_all_adopt() {
    with_peers(SHARED, obey, || {
        Peer::with(&[("BUILD", "a")]).ask("unshared");
        let mut peer = Peer::with(&[("BUILD", "b"), ("CHI_ADOPT", "unshared")]);
        assert_eq!(peer.ask("unshared"), "0");
    });
}

#[test]
fn a_share_of_the_hits_is_verified() {
    with_peers(&["mmap"], obey, || {
        write("hidden", "same");
        Peer::start().ask("many");
        let mut peer = Peer::with(&[("CHI_VERIFY", "0.25")]);
        assert_eq!(peer.ask("many faults"), "400 0");
        let runs: u32 = peer.ask("runs").parse().unwrap();
        assert!((40..170).contains(&runs), "{runs}");
    });
}

#[test]
fn another_versions_entry_is_adopted_if_its_inputs_hold() {
    with_peers(SHARED, obey, || {
        let plain = |name| Peer::with(&[("BUILD", name)]);
        let adopting = |name, model| {
            let names = ("CHI_ADOPT", "ask,builds::variables::parse");
            let model = (if model { "MODEL" } else { "OTHER" }, "large");
            Peer::with(&[("BUILD", name), names, model])
        };
        write("input", "first");
        assert_eq!(plain("a").ask("1 2 3 4 parse"), "a1 a2 a3 a4 a5");
        chi::invalidate_tag(("row", 2)).unwrap();
        assert_eq!(adopting("b", false).ask("1 2 parse"), "a1 b1 a5");
        assert_eq!(adopting("b", true).ask("3"), "b1");
        assert_eq!(plain("b").ask("skip 1 parse"), "1 a1 a5");

        // What was adopted still has its inputs.
        chi::invalidate_tag(("row", 1)).unwrap();
        write("input", "second");
        assert_eq!(adopting("c", false).ask("1 parse"), "c1 c2");
        assert_eq!(adopting("b", false).ask("wait 4"), " b1");
    });
}

#[test]
fn a_caller_is_adopted_across_an_edit_to_its_callee_and_follows_the_next() {
    with_peers(SHARED, obey, || {
        let stage =
            |name, adopted| Peer::with(&[("BUILD", name), ("CHI_ADOPT", adopted)]).ask("stage");
        assert_eq!(
            [stage("a", ""), stage("b", "stage"), stage("b", "")],
            ["a1+a2"; 3]
        );
        assert_eq!(stage("c", ""), "c1+c2");
    });
}

#[test]
fn an_adopted_entry_heeds_new_uses_and_need_not_have_been_tracked() {
    with_peers(SHARED, obey, || {
        assert_eq!(Peer::with(&[("BUILD", "a")]).ask("rationed 1"), "a1 a2");
        let mut peer = Peer::with(&[("BUILD", "b"), ("CHI_ADOPT", "rationed")]);
        assert_eq!(peer.ask("rationed rationed rationed"), "a1 a1 b1");
        let mut peer = Peer::with(&[("BUILD", "a"), ("CHI_ADOPT", "ask")]);
        assert_eq!(peer.ask("stage"), "a2+a1");
    });
}

#[test]
fn hits_save_the_time_that_their_entries_took_in_any_process() {
    with_peers(SHARED, obey, || {
        Peer::start().ask("1");
        for id in [1, 1, 2, 2, 2, 1] {
            ask(id);
        }
        let cache = ask_cache();
        let entry = cache.get_object(&cache.get_keys().unwrap()[0]).unwrap();
        let (stats, took) = (cache.stats(), entry.unwrap().compute_time().unwrap());
        let times = [stats.compute_time, stats.time_saved, took];
        assert_eq!(times.map(|it| it.as_secs()), [2, 10, 2]);
    });
}

#[test]
fn an_entry_that_is_renewed_or_counts_its_uses_keeps_its_time() {
    #[cached(expires_idle = 100, controls)]
    fn idle() {
        advance(3);
    }
    #[cached(num_uses = 9, controls)]
    fn counted() {
        advance(3);
    }
    on(SHARED, || {
        for _ in 0..3 {
            idle();
            counted();
            advance(50);
        }
        for cache in [idle_cache(), counted_cache()] {
            assert_eq!(cache.stats().time_saved.as_secs(), 6);
        }
    });
}
