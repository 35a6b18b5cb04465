//! Where a token in an argument may show.

use std::sync::Mutex;

use crate::stage::*;

const TOKEN: &str = "made-up-token";

static LINES: Mutex<Vec<String>> = Mutex::new(Vec::new());

fn log_from(level: log::LevelFilter) {
    struct Memo;

    impl log::Log for Memo {
        fn enabled(&self, _: &log::Metadata) -> bool {
            true
        }

        fn log(&self, record: &log::Record) {
            LINES.lock().unwrap().push(record.args().to_string());
        }

        fn flush(&self) {}
    }
    log::set_logger(&Memo).unwrap();
    log::set_max_level(level);
}

#[test]
fn a_secret_tells_calls_apart_and_is_in_no_file_key_or_log() {
    on(ALL, || {
        #[cached(ns = "n", secret(token), controls)]
        fn plain(_user: u8, token: &str) -> u32 {
            run()
        }
        #[cached(ns = "n", key = (user, format!("Bearer {token}")), secret(token))]
        async fn derived(user: u8, token: String) -> u32 {
            run()
        }
        #[cached(ns = "n", secret(token), refresh_ahead = 0.5, expires_in = 60)]
        fn nested((_user, token): (u8, String)) -> u32 {
            run()
        }
        log_from(log::LevelFilter::Trace);
        let tokens = [TOKEN, "another", TOKEN];
        assert_eq!(tokens.map(|token| plain(1, token)), [1, 2, 1]);
        assert_eq!(
            tokens.map(|token| block_on(derived(1, token.into()))),
            [3, 4, 3]
        );
        assert_eq!(tokens.map(|token| nested((1, token.into()))), [5, 6, 5]);
        plain_invalidate(1, "another").unwrap();
        assert_eq!(
            tokens.map(|token| plain_peek(1, token)),
            [Some(1), None, Some(1)]
        );

        let keys = plain_cache().get_keys().unwrap();
        let printed: Vec<_> = keys.iter().map(ToString::to_string).collect();
        assert!(
            printed
                .iter()
                .any(|key| key.ends_with("plain(1, <secret>)")),
            "{printed:?}"
        );
        assert!(
            printed
                .iter()
                .any(|key| key.ends_with("derived(1, <secret>)")),
            "{printed:?}"
        );
        let lines = LINES.lock().unwrap().join("\n");
        assert!(lines.contains("<secret>"));
        let stored = files().into_iter().map(|file| std::fs::read(file).unwrap());
        for bytes in stored
            .chain(keys.iter().map(chi::Key::to_bytes))
            .chain([lines.into()])
        {
            assert!(!String::from_utf8_lossy(&bytes).contains(TOKEN));
        }
    });
}

#[test]
fn a_fault_shows_any_call_as_its_name_and_a_digest() {
    on(&["file"], || {
        #[cached(root_dir = folder().join("blocked"), on_set_error = "log", controls)]
        fn account(_token: &str) -> u32 {
            run()
        }
        log_from(log::LevelFilter::Warn);
        std::fs::write(folder().join("blocked"), "").unwrap();
        account(TOKEN);
        let error = account_prime(TOKEN, 1).unwrap_err();
        let key = error.key().unwrap();
        assert!(key.contains("account(#"), "{key}");
        let lines = LINES.lock().unwrap().join("\n");
        assert!(lines.contains(key), "{lines}");
        assert!(!format!("{lines} {error} {error:?}").contains(TOKEN));
    });
}
