//! A whole root of files, and caches that users share.

use chi::{Cache, Result, Root};

use crate::helpers::{assert_refused, file, keys};

/// Two namespaces, one of them under a username.
fn two_caches(root: &Root) -> Result<[Cache; 2]> {
    let builder = file(root.path());
    Ok([
        builder.clone().namespace("a").build()?,
        builder.namespace("b").username("team").depth(0).build()?,
    ])
}

#[test]
fn a_root_is_measured_purged_and_cleared_as_a_whole() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let root = Root::new(&folder);
    let caches = two_caches(&root)?;
    for cache in &caches {
        cache.set("lasting", 1)?;
        cache.set_with("expired", 2, "now")?;
    }
    let strangers = ["notes.txt", "a.chi-files/notes.txt"].map(|name| folder.path().join(name));
    strangers
        .iter()
        .try_for_each(|path| std::fs::write(path, "mine"))?;
    assert_eq!(root.size()?, caches[0].get_size()? + caches[1].get_size()?);
    root.purge()?;
    assert_eq!(caches.each_ref().map(keys), [["lasting"]; 2]);
    root.clear()?;
    assert_eq!((root.size()?, caches[1].get::<i32>("lasting")?), (0, None));
    assert!(strangers.iter().all(|path| path.exists()));
    caches[1].set("again", 3)
}

#[test]
fn reducing_a_root_takes_the_nearest_expiry_first() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let root = Root::new(&folder);
    let [a, b] = two_caches(&root)?;
    a.set("ever", 0)?;
    b.set_with("week", 0, "1 week")?;
    a.set_with("hour", 0, "1 hour")?;
    b.set_with("year", 0, "1 year")?;
    root.reduce_size(root.size()? / 2)?;
    assert_eq!([keys(&a), keys(&b)], [["ever"], ["year"]]);
    assert_refused(root.reduce_size("half"), "not a size");
    Ok(())
}

#[test]
fn a_missing_root_is_empty_and_is_not_created() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let root = Root::new(folder.path().join("missing"));
    root.clear()?;
    root.purge()?;
    assert_eq!(
        (root.size()?, root.caches()?.len(), root.path().exists()),
        (0, 0, false)
    );
    Ok(())
}

#[test]
fn a_root_finds_its_caches_again() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let root = Root::new(&folder);
    for cache in two_caches(&root)? {
        cache.set("k", cache.namespace())?;
    }
    let mut found = root.caches()?;
    found.sort_by_key(Cache::label);
    assert_eq!(
        Vec::from_iter(found.iter().map(Cache::username)),
        [None, Some("team")]
    );
    assert_eq!(found[1].get::<String>("k")?.as_deref(), Some("b"));
    Ok(())
}

#[test]
fn a_username_sets_a_cache_apart() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let of = |username| file(&folder).username(username).build();
    of("../team")?.set("k", 1)?;
    assert_eq!(
        [of("../team")?.get("k")?, of("team")?.get("k")?],
        [Some(1), None]
    );
    assert_eq!(crate::helpers::files(&folder, ".entry").len(), 1);
    Ok(())
}

#[cfg(unix)]
#[test]
fn files_are_private_unless_file_mode_shares_them() -> Result<()> {
    use std::os::unix::fs::PermissionsExt;

    for (mode, expected) in [
        (None, (0o600, 0o700)),
        (Some(0o660), (0o660, 0o770)),
        (Some(0o666), (0o666, 0o777)),
    ] {
        let folder = tempfile::tempdir()?;
        let builder = file(&folder).username("team");
        let cache = mode
            .into_iter()
            .fold(builder, |builder, mode: u32| builder.file_mode(mode))
            .build()?;
        cache.set("k", 1)?;
        assert_eq!(cache.file_mode(), mode);
        let mode_of =
            |path: &std::path::Path| path.metadata().unwrap().permissions().mode() & 0o777;
        for path in crate::helpers::files(&folder, "") {
            assert_eq!(
                (mode_of(&path), mode_of(path.parent().unwrap())),
                expected,
                "{path:?}"
            );
        }
    }
    assert_refused(file("unused").file_mode(660).build(), "such as 0o660");
    Ok(())
}
