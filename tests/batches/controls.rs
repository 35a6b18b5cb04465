//! The controls take the function's own arguments.

use std::collections::HashMap;

use super::{ask, asked, tens};
use crate::stage::*;

#[cached(batch(ids), batch_size = 2, controls)]
fn numbered(ids: &[u8]) -> Result<Vec<u32>, u8> {
    ask(ids);
    let run = run();
    ids.iter()
        .map(|&id| (id > 0).then_some(run).ok_or(id))
        .collect()
}

#[test]
fn invalidate_and_clear_remove_elements() {
    on(ALL, || {
        numbered(&[1, 2, 3]).unwrap();
        numbered_invalidate(&[3, 1, 3, 9]).unwrap();
        numbered_invalidate(&[]).unwrap();
        assert_eq!(numbered(&[1, 2, 3]), Ok(vec![3, 1, 3]));
        numbered_clear().unwrap();
        assert_eq!(numbered(&[2]), Ok(vec![4]));
    });
}

#[test]
fn refresh_computes_each_element_once_and_keeps_what_fails() {
    on(ALL, || {
        assert_eq!(
            (numbered(&[1, 2]), numbered_refresh(&[2, 3, 2, 4])),
            (Ok(vec![1, 1]), Ok(vec![2, 2, 2, 3]))
        );
        assert_eq!(numbered_refresh(&[1, 0]), Err(0));
        assert_eq!(numbered(&[1, 2, 3, 4]), Ok(vec![1, 2, 2, 3]));
        assert_eq!(asked(), "[1, 2] [2, 3] [4] [1, 0]");
    });
}

#[test]
fn peek_answers_only_if_every_element_would_hit() {
    on(ALL, || {
        numbered(&[1, 2]).unwrap();
        assert_eq!(
            (numbered_peek(&[2, 1, 2]), numbered_peek(&[1, 3])),
            (Some(Ok(vec![1; 3])), None)
        );
        assert_eq!((numbered_peek(&[]), runs()), (Some(Ok(vec![])), 1));
    });
}

#[test]
fn prime_stores_each_element_and_what_does_not_fit_outdates_them() {
    on(ALL, || {
        numbered_prime(&[1, 2, 3], Ok(vec![7, 8, 9])).unwrap();
        assert_eq!(numbered(&[3, 2, 1]), Ok(vec![9, 8, 7]));
        let error = numbered_prime(&[1], Ok(vec![])).unwrap_err().to_string();
        assert!(error.contains("length 0 for a list of length 1"), "{error}");
        numbered_prime(&[2], Err(0)).unwrap();
        assert_eq!(numbered(&[3, 2, 1]), Ok(vec![9, 1, 1]));
    });
}

#[test]
fn a_map_is_primed_and_peeked_with_its_absences() {
    on(ALL, || {
        #[cached(batch(id in ids), controls, negative_expires_in = 10, tags = [("row", id)])]
        async fn f(ids: Vec<u8>) -> HashMap<u8, u32> {
            ids.iter().copied().zip(tens(&ids)).collect()
        }
        block_on(async {
            f_prime(vec![1, 2, 1], [(1, 5), (3, 5)].into())
                .await
                .unwrap();
            assert_eq!(
                (f_peek(vec![1, 2]).await, f_peek(vec![3]).await),
                (Some([(1, 5)].into()), None)
            );
            chi::invalidate_tag(("row", 2)).unwrap();
            assert_eq!(
                (f(vec![1, 2]).await, &*asked()),
                ([(1, 5), (2, 20)].into(), "[2]")
            );
            assert_eq!(f_refresh(vec![1]).await, f_uncached(vec![1]).await);
        });
    });
}

#[test]
fn a_control_reaches_the_elements_of_every_instantiation() {
    on(BOTH, || {
        #[cached(batch(word in words), key = word.as_ref(), controls)]
        fn f<T: AsRef<str> + Clone>(words: &[T]) -> Vec<u32> {
            vec![run(); words.len()]
        }
        let owned = ["a", "b", "c"].map(String::from);
        assert_eq!(f(&owned), [1, 1, 1]);
        f_invalidate(&["a", "b"]).unwrap();
        assert_eq!(f(&owned), [2, 2, 1]);
        f_refresh(&["b", "c"]);
        assert_eq!(f(&owned), [2, 4, 4]);
    });
}

#[test]
fn an_element_that_is_invalidated_during_its_run_is_not_stored() {
    on(ALL, || {
        #[cached(batch(ids), controls)]
        async fn f(ids: &[u8]) -> Vec<u32> {
            vec![run_holding_async(1).await; ids.len()]
        }
        let call = GATE.drive_to(f(&[1, 2]));
        block_on(f_invalidate(&[2])).unwrap();
        GATE.open();
        assert_eq!(
            (block_on(call), block_on(f(&[1, 2]))),
            (vec![1, 1], vec![1, 2])
        );
    });
}
