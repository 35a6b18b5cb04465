//! The entries of a generic function under several type arguments.

use std::fmt::Display;

use crate::stage::*;

#[cached(key = name.as_ref(), controls)]
fn quota(name: impl AsRef<str>) -> u32 {
    run()
}

#[test]
fn a_control_reaches_its_key_under_every_type_argument() {
    on(ALL, || {
        let owned = |name: &str| quota(String::from(name));
        assert_eq!([owned("ada"), owned("bob")], [1, 2]);
        quota_invalidate("ada").unwrap();
        assert_eq!(
            [owned("ada"), quota_refresh("ada"), owned("ada")],
            [3, 4, 5]
        );
        quota_prime("ada", 9).unwrap();
        assert_eq!([owned("ada"), quota("ada"), owned("bob")], [6, 9, 2]);
    });
}

#[test]
fn even_under_those_that_only_another_process_has_called() {
    let obey = |_: &str| quota(Box::<str>::from("ada")).to_string();
    with_peers(&["file", "mmap"], obey, || {
        // The store has yet to show the other type.
        quota_invalidate("ada").unwrap();
        let mut peer = Peer::start();
        assert_eq!([peer.ask("call"), peer.ask("call")], ["1", "1"]);
        quota_invalidate("ada").unwrap();
        assert_eq!(peer.ask("call"), "2");
    });
}

#[test]
fn or_only_another_program() {
    on(&["file"], || {
        quota("ada");
        let cache = quota_cache();
        let mut key = cache.get_keys().unwrap()[0].to_bytes();
        let at = key.windows(4).position(|it| it == b"&str").unwrap();
        key[at..at + 4].copy_from_slice(b"Name");
        cache.set(chi::Key::from_bytes(&key), 1).unwrap();
        quota_invalidate("ada").unwrap();
        assert_eq!(cache.get_keys().unwrap(), []);
    });
}

struct Of<Thing>(Thing);

// Neither its layout nor its signature shows that it is generic.
#[rustfmt::skip]
impl<Thing: Default + Display> Of<Thing> {
#[cached]
fn describe() -> String {
    ran(Thing::default().to_string())
}
}

#[test]
fn types_of_one_name_have_their_own_entries_in_any_process() {
    macro_rules! with_type_called_order {
        ($text:literal) => {{
            #[derive(Default)]
            struct Order;
            impl Display for Order {
                fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                    f.write_str($text)
                }
            }
            Of::<Order>::describe as fn() -> String
        }};
    }
    let twins = [
        with_type_called_order!("first"),
        with_type_called_order!("second"),
    ];
    let obey = |which: &str| format!("{} {}", twins[which.parse::<usize>().unwrap()](), runs());
    with_peers(&["file"], obey, || {
        let answers = [0, 1, 1, 0].map(|which| Peer::start().ask(which));
        assert_eq!(answers, ["first 1", "second 1", "second 0", "first 0"]);
    });
}

#[test]
fn a_refresh_that_fails_drops_the_others_only_if_stale_if_turns_its_error_away() {
    on(MEMORY, || {
        #[cached(key = name.as_ref(), stale_if_error = 60, stale_if = |is_passing| *is_passing, controls)]
        fn f(name: impl AsRef<str>, answer: Result<u8, bool>) -> Result<u8, bool> {
            answer
        }
        let owned = |answer| f(String::from("ada"), answer);
        assert_eq!(
            [owned(Ok(1)), f_refresh("ada", Err(true)), owned(Ok(2))],
            [Ok(1), Err(true), Ok(1)]
        );
        assert_eq!(
            [f_refresh("ada", Err(false)), owned(Ok(2))],
            [Err(false), Ok(2)]
        );
    });
}
