//! Configuration files.

use std::time::UNIX_EPOCH;

use chi::{Config, Result};

use crate::helpers::{assert_refused, secs};

const SAMPLE: &str = r#"# Réglages
[defaults]
expires_in = "1 hour"

[storage.disk]
driver = "File"
root_dir = "cache"
file_mode = 0o660
label = "café"
l1_cache = { driver = "memory", max_size = "64 MB" }

[namespace."app::users"]
storage = "disk"
expires_variance = 0.25

[namespace.dated]
expires_at = 2030-01-01T00:00:00Z
"#;

#[test]
fn every_way_of_saving_a_file_gives_the_same_configuration() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("chi.toml");
    let encodings: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.into(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for (mark, newline) in [
        ("", "\n"),
        ("\u{feff}", "\n"),
        ("", "\r"),
        ("", "\r\n"),
        ("\u{feff}", "\r\n"),
    ] {
        for encode in encodings {
            std::fs::write(
                &path,
                encode(&(mark.to_owned() + &SAMPLE.replace('\n', newline))),
            )?;
            let config = Config::from_file(&path)?;
            let cache = config.cache("app::users")?;
            assert_eq!((&*cache.label(), cache.file_mode()), ("café", Some(0o660)));
            assert_eq!(
                (cache.expires_in(), cache.expires_variance()),
                (Some(secs(3600)), 0.25)
            );
            assert_eq!(cache.root_dir(), Some(folder.path().join("cache")));
            assert_eq!(cache.l1_cache().unwrap().max_size(), Some(64 << 20));
            assert_eq!(
                config.cache("dated")?.expires_at(),
                Some(UNIX_EPOCH + secs(1_893_456_000))
            );
        }
    }
    Ok(())
}

#[test]
fn a_file_that_cannot_be_read_is_named() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("chi.toml");
    assert_refused(Config::from_file(&path), "chi.toml\": cannot read it");
    std::fs::write(&path, b"[defaults]\nlabel = \"caf\xe9\"")?;
    assert_refused(
        Config::from_file(&path),
        "line 2 is not UTF-8; save it as UTF-8",
    );
    Ok(())
}

#[test]
fn numbers_and_flags_may_be_quoted() -> Result<()> {
    let text =
        "[defaults]\nmax_entries = '10'\nexpires_variance = '0.5'\nauto_remove_stale = 'true'";
    let cache = Config::from_toml(text)?.cache("n")?;
    assert_eq!(
        (cache.max_entries(), cache.expires_variance()),
        (Some(10), 0.5)
    );
    assert!(cache.auto_remove_stale());
    assert_refused(
        Config::from_toml("[defaults]\nmax_entries = '1,000'"),
        "a whole number",
    );
    Ok(())
}

#[test]
fn a_time_may_have_any_offset() -> Result<()> {
    let read = |time| Config::from_toml(&format!("[defaults]\nexpires_at = {time}"));
    for time in [
        "2030-01-01T05:30:00+05:30",
        "2029-12-31T20:00:00-04:00",
        "'2030-01-01T01:00:00.0+0100'",
        "2030-01-01 00:00:00",
        "1893456000",
    ] {
        assert_eq!(
            read(time)?.cache("n")?.expires_at(),
            Some(UNIX_EPOCH + secs(1_893_456_000)),
            "{time}"
        );
    }
    for time in [
        "'2030-01-01T00:00:00+25:00'",
        "'2030-01-01T00:00:00+1'",
        "'01/02/2030'",
    ] {
        assert_refused(read(time), "bad `expires_at`");
    }
    Ok(())
}

#[test]
fn a_tilde_is_the_users_home() -> Result<()> {
    // Memory has no use for the root, so the driver only reports it.
    let config = Config::from_toml("[defaults]\ndriver = 'spy'\nroot_dir = '~/cache'")?;
    let config = config.driver("spy", |settings| chi::driver::open("memory", settings));
    assert_eq!(
        config.cache("n")?.root_dir(),
        std::env::home_dir().map(|home| home.join("cache"))
    );
    Ok(())
}

#[test]
fn a_mistake_in_a_file_is_named_with_its_place() {
    let cases = [
        ("[default]", "did you mean `defaults`?"),
        (
            "[defaults]\nexpire_in = 5",
            "in [defaults]: unknown option `expire_in`; did you mean `expires_in`?",
        ),
        ("[defaults]\nttl = 5", "did you mean `expires_in`?"),
        ("[defaults]\nlifetime = 5\nexpires_in = 6", "set twice"),
        (
            "[storage.a]\nmax_size = true",
            "in [storage.\"a\"]: bad `max_size`",
        ),
        ("[storage]\ndriver = 'file'", "expected a table"),
        ("[namespace.a]\ncache_none = false", "only in `#[cached]`"),
        ("[namespace.a]\nclock = 'system'", "a Rust expression"),
        ("[namespace.a]\nstorage = 'b'", "unknown storage `b`"),
        ("[namespace.a]\nl1_cache = 'memory'", "`l1_cache`"),
        ("[defaults]\n\nexpires_in = 10 min", "bad TOML on line 3"),
        ("```toml\n[defaults]\n```", "Markdown code fence"),
        ("[defaults]\nlabel\u{a0}= 'a'", "no-break"),
        ("[defaults]\nlabel = “a”", "curly quotes"),
        ("[defaults]\ndriver = 'memory.'", "did you mean `memory`"),
        (
            "[defaults]\ndriver = 'ｍｅｍｏｒｙ'",
            "unknown driver `ｍｅｍｏｒｙ`; expected one of: memory",
        ),
    ];
    for (text, words) in cases {
        assert_refused(
            Config::from_toml(text).and_then(|config| config.check()),
            words,
        );
    }
}

#[test]
fn an_error_in_a_file_does_not_quote_a_password() {
    for line in [
        "url = \"redis://me:hunter2@localhost",
        "url = redis://me:hunter2@localhost",
        "url = ['redis://me:hunter2@localhost']",
        "uri = 'redis://me:hunter2@localhost'",
    ] {
        let error = Config::from_toml(&format!("[storage.s]\n{line}")).unwrap_err();
        assert!(!format!("{error:?}").contains("hunter2"), "{error}");
    }
}
