//! Borrowed arguments.

use crate::stage::*;

#[test]
fn two_short_lived_strings_are_one_key() {
    on(BOTH, || {
        #[cached]
        fn length(text: &str) -> usize {
            ran(text.len())
        }
        assert_eq!(
            (
                length(&String::from("ab")),
                length(&["a", "b"].concat()),
                runs()
            ),
            (2, 2, 1)
        );
    });
}

#[test]
fn named_lifetimes_and_borrowing_types_work() {
    on(BOTH, || {
        #[derive(Serialize)]
        struct View<'a>(&'a str);
        impl<'a> View<'a> {
            #[cached(controls)]
            fn longest<'b: 'a>(&self, other: &'b str, rest: &[View<'_>]) -> String {
                ran(rest
                    .iter()
                    .map(|view| view.0)
                    .chain([self.0, other])
                    .max_by_key(|text| text.len())
                    .unwrap()
                    .to_owned())
            }
        }
        for _ in 0..2 {
            let text = String::from("abc");
            assert_eq!(View(&text[..1]).longest(&text[..2], &[View(&text)]), "abc");
        }
        assert_eq!(runs(), 1);
    });
}

#[test]
fn an_error_may_borrow_because_it_is_not_stored() {
    on(BOTH, || {
        #[cached(controls)]
        fn number(text: &str) -> Result<u32, &str> {
            ran(text.parse().map_err(|_| text))
        }
        assert_eq!(
            (number("4"), number("4"), number(&String::from("x")), runs()),
            (Ok(4), Ok(4), Err("x"), 2)
        );
    });
}
