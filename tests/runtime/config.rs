//! Configurations as values, and `config!` blocks that are at fault.

use chi::{Cache, Config, Error, ErrorKind, Result};

use crate::helpers::{assert_fails, assert_refused, file, memory, secs};
use crate::probe::Probe;
use crate::support::Runs;

fn options() -> chi::CacheBuilder {
    Cache::builder()
}

#[test]
fn builder_then_namespace_then_storage_then_defaults() -> Result<()> {
    let config = Config::new()
        .defaults(
            options()
                .storage("s")
                .label("defaults")
                .expires_in(1)
                .max_entries(1)
                .max_size(1),
        )
        .storage("s", options().label("storage").expires_in(2).max_entries(2))
        .namespace("n", options().label("namespace").expires_in(3));
    let cache = config.builder().namespace("n").label("builder").build()?;
    assert_eq!(
        (&*cache.label(), cache.expires_in()),
        ("builder", Some(secs(3)))
    );
    assert_eq!((cache.max_entries(), cache.max_size()), (Some(2), Some(1)));
    assert_eq!(config.cache("undeclared")?.label(), "storage");
    Ok(())
}

#[test]
fn an_option_foreign_to_the_driver_is_dropped_only_if_inherited() -> Result<()> {
    let config = Config::new()
        .defaults(options().depth(3))
        .storage("s", memory())
        .namespace("beside", options().storage("s").depth(3));
    assert_eq!(config.cache("inheriting")?.depth(), None);
    assert_refused(
        config.cache("beside"),
        "`depth` means nothing to the `memory` driver",
    );
    Ok(())
}

#[test]
fn a_subcache_may_name_a_storage_but_not_its_own() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let config = Config::new()
        .defaults(options().root_dir(&folder).max_entries(9))
        .storage("disk", options().driver("file").expires_in(5))
        .storage("loop", options().l1_cache(options().storage("loop")));
    let cache = config
        .builder()
        .l1_cache(options().storage("disk"))
        .build()?;
    let l1 = cache.l1_cache().unwrap();
    assert_eq!(
        (l1.root_dir(), l1.max_entries(), l1.expires_in()),
        (Some(folder.path().into()), None, None)
    );
    assert_refused(config.check(), "storage \"loop\" is its own subcache");
    Ok(())
}

#[test]
fn a_root_gives_the_same_cache_until_told_to_forget() -> Result<()> {
    let (config, independent) = (Config::new(), Config::new());
    let cache = config.cache("n")?;
    cache.set("k", 1)?;
    assert_eq!(config.clone().cache("n")?.get("k")?, Some(1));
    assert_eq!(independent.cache("n")?.get::<i32>("k")?, None);
    config.clear_memoized_caches();
    assert_eq!(
        [config.cache("n")?.get("k")?, cache.get("k")?],
        [None, Some(1)]
    );
    Ok(())
}

#[test]
fn a_root_inherits_option_by_option() -> Result<()> {
    let parent = Probe::default()
        .config()
        .storage("s", options().driver("probe").expires_in(1).label("parent"));
    let child = Config::new()
        .storage("s", options().label("child"))
        .namespace("n", options().storage("s"));
    let child = child.inherit(&parent);
    let cache = child.cache("n")?;
    assert_eq!(
        (cache.driver_name(), &*cache.label(), cache.expires_in()),
        ("probe", "child", Some(secs(1)))
    );
    assert_eq!(
        [child.namespace_names(), child.storage_names()],
        [["n"], ["s"]]
    );
    assert!(parent.namespace_names().is_empty());
    Ok(())
}

#[test]
fn a_mistake_in_a_configuration_is_named() {
    let with_disk = || Probe::default().config().storage("disk", memory());
    let cases = [
        (
            with_disk().namespace("n", options().storage("dsik")),
            "did you mean `disk`?",
        ),
        (
            with_disk().namespace("n", options().driver("prob")),
            "did you mean `probe`?",
        ),
        (
            with_disk().storage("disk", memory()),
            "storage \"disk\" is defined twice",
        ),
        (
            with_disk().storage("s", options().storage("disk")),
            "`storage` cannot be set here",
        ),
        (
            with_disk().storage("s", options().max_size("big")),
            "in storage \"s\": bad `max_size`",
        ),
        (
            with_disk().defaults(options().ns("n")),
            "`namespace` cannot be set here",
        ),
        (
            with_disk()
                .defaults(options().lifetime(1))
                .defaults(options().expires_at(2)),
            "defined twice",
        ),
        (
            with_disk().driver("File", |_| unreachable!()),
            "taken by a built-in one",
        ),
        (
            with_disk().driver("probe", |_| unreachable!()),
            "driver \"probe\" is defined twice",
        ),
    ];
    for (config, words) in cases {
        assert_refused(config.check(), words);
    }
}

#[test]
fn a_custom_driver_gets_its_settings_and_may_refuse_them() -> Result<()> {
    let config = Config::new().driver("picky", |settings| match settings.param("shards") {
        Some("4") if settings.namespace() == "n" && settings.timeout() == secs(2) => {
            Ok(Box::new(Probe::default()))
        }
        _ => Err(Error::new(ErrorKind::Config, "needs four shards")),
    });
    let builder = config.builder().driver("picky").namespace("n").timeout(2);
    builder.clone().param("shards", 4).build()?.set("k", 1)?;
    assert_refused(
        builder.build(),
        "cache \"picky\", namespace \"n\": needs four shards",
    );
    Ok(())
}

#[test]
fn check_reaches_each_declared_store() -> Result<()> {
    let store = Probe::default();
    let config = store.config().namespace("n", options().driver("probe"));
    config.check()?;
    store.set_down(true);
    assert_fails(config.check(), ErrorKind::Unavailable, "namespace \"n\"");
    Ok(())
}

#[test]
fn debug_and_errors_show_no_password() -> Result<()> {
    let secretive = || {
        options()
            .url("redis://me:hunter2@localhost")
            .param("token", "hunter2")
    };
    let config = Config::new()
        .storage("s", secretive().driver("nosy"))
        .driver("nosy", |settings| {
            Err(Error::new(ErrorKind::Store, format!("{settings:?}")))
        });
    let cache = secretive().driver("probe");
    let shown = [
        format!("{:?}", secretive()),
        format!("{config:?}"),
        format!("{:?}", config.builder().storage("s").build()),
        format!(
            "{:?}",
            Probe::default().config().defaults(cache).cache("n")?
        ),
        format!(
            "{:?}",
            file("unused").url("redis://me:hunter2@localhost").build()
        ),
    ];
    assert!(
        shown.iter().all(|text| !text.contains("hunter2")),
        "{shown:#?}"
    );
    Ok(())
}

static EVALUATIONS: Runs = Runs::new();

chi::config! {
    namespace "twice" { expires_in = "1 s" }
    namespace "failing" { max_entries = format!("try {}", EVALUATIONS.next()).parse::<u32>()? }
    namespace "panicking" { label = None::<&str>.into_iter().next().unwrap() }
    namespace "circular" { label = chi::cache("circular")?.label() }
    namespace "sound" { max_entries = 7 }
}

chi::config! {
    namespace "twice" { expires_in = "2 s" }
}

#[test]
fn a_name_in_two_blocks_is_an_error_that_names_both() {
    let error = chi::cache("twice").unwrap_err().to_string();
    assert!(
        error.starts_with("namespace \"twice\" is defined twice"),
        "{error}"
    );
    assert_eq!(error.matches("config.rs:").count(), 2, "{error}");
}

#[test]
fn a_failing_expression_runs_once_and_spoils_only_its_section() -> Result<()> {
    #[chi::cached(ns = "failing", on_get_error = "ignore")]
    fn still_runs() -> u8 {
        1
    }

    assert_refused(chi::cache("failing"), "invalid digit");
    assert_refused(
        chi::cache("failing"),
        "in namespace \"failing\": an option's expression at",
    );
    assert_eq!((still_runs(), EVALUATIONS.count()), (1, 1));
    assert_refused(chi::cache("panicking"), "it panicked");
    assert_eq!(chi::cache("sound")?.max_entries(), Some(7));
    assert!(chi::check().is_err());
    Ok(())
}

#[test]
fn an_expression_that_needs_its_own_section_fails_and_does_not_hang() {
    assert_refused(chi::cache("circular"), "opens a cache that needs it");
}
