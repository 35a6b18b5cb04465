//! A new answer outdates the old one, even if it is not stored itself.

use crate::stage::*;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Failure {
    Timeout,
    Forbidden,
}

use Failure::{Forbidden, Timeout};

type Answer = Result<Option<u8>, Failure>;

fn is_passing(failure: &Failure) -> bool {
    *failure == Timeout
}

#[test]
fn a_refresh_or_a_prime_that_is_not_stored_drops_the_old_value() {
    on(ALL, || {
        #[cached(key = (), cache_none = false, cache_if = |it| *it != Some(0), controls)]
        async fn role(answer: Answer) -> Answer {
            answer
        }
        block_on(async {
            for (answer, is_refresh) in [
                (Ok(None), true),
                (Ok(Some(0)), true),
                (Ok(None), false),
                (Err(Forbidden), false),
            ] {
                assert_eq!(role(Ok(Some(1))).await, Ok(Some(1)));
                assert_eq!(role_refresh(Err(Timeout)).await, Err(Timeout));
                assert_eq!(
                    role_peek(answer).await,
                    Some(Ok(Some(1))),
                    "a failure replaces nothing"
                );
                match is_refresh {
                    true => assert_eq!(role_refresh(answer).await, answer),
                    false => role_prime(answer, answer).await.unwrap(),
                }
                assert_eq!(role_peek(answer).await, None);
            }
        });
    });
}

#[test]
fn so_does_one_that_is_over_max_value_size() {
    on(BOTH, || {
        #[cached(key = (), max_value_size = 100, controls)]
        fn text(len: usize) -> String {
            "x".repeat(len)
        }
        assert_eq!(
            [text(1).len(), text_refresh(200).len(), text(2).len()],
            [1, 200, 2]
        );
        assert_eq!(faults().len(), 1);
        assert!(text_prime(0, "x".repeat(200)).is_err());
        assert_eq!(text(3).len(), 3);
    });
}

#[test]
fn an_expired_value_does_not_come_back_after_a_new_one_that_is_not_stored() {
    on(ALL, || {
        #[cached(key = (), expires_in = 10, stale_if_error = 60, cache_none = false)]
        fn role(answer: Answer) -> Answer {
            answer
        }
        #[cached(key = (), expires_in = 10, stale_while_revalidate = 60, cache_none = false)]
        async fn revalidated(answer: Answer) -> Answer {
            answer
        }
        let refreshes = refreshes();
        assert_eq!(
            [role(Ok(Some(1))), block_on(revalidated(Ok(Some(1))))],
            [Ok(Some(1)); 2]
        );
        advance(11);
        assert_eq!([Ok(None), Err(Timeout)].map(role), [Ok(None), Err(Timeout)]);
        assert_eq!(block_on(revalidated(Ok(None))), Ok(Some(1)));
        block_on(refreshes.try_recv().unwrap());
        assert_eq!(block_on(revalidated(Ok(None))), Ok(None));
    });
}

/// Shows that only a timeout gives way to the old value, and only until the other failure has come.
fn expect_choice(call: impl Fn(Answer) -> Answer) {
    assert_eq!(call(Ok(Some(1))), Ok(Some(1)));
    advance(11);
    let answers = [Timeout, Forbidden, Timeout].map(|failure| call(Err(failure)));
    assert_eq!(answers, [Ok(Some(1)), Err(Forbidden), Err(Timeout)]);
}

#[test]
fn only_the_errors_that_pass_stale_if_give_way_to_the_old_value() {
    on(ALL, || {
        #[cached(key = (), expires_in = 10, stale_if_error = 60, stale_if = |error| *error == Timeout)]
        fn blocking(answer: Answer) -> Answer {
            answer
        }
        #[cached(key = (), expires_in = 10, stale_if_error = 60, stale_if = is_passing)]
        async fn task(answer: Answer) -> Answer {
            answer
        }
        #[cached(key = (), expires_in = 10, stale_if_error = 60, stale_if = |error| is_passing(error))]
        async fn local(answer: Answer) -> Result<Option<u8>, std::rc::Rc<Failure>> {
            Ok(answer?)
        }
        fn sent<F: Future + Send>(future: F) -> F {
            future
        }
        expect_choice(blocking);
        expect_choice(|answer| block_on(sent(task(answer))));
        expect_choice(|answer| block_on(sent(local(answer))).map_err(|it| *it));
    });
}

#[test]
fn another_error_also_ends_the_old_value_in_a_refresh_and_is_stored_under_cache_err() {
    on(ALL, || {
        #[cached(key = (), expires_in = 10, stale_if_error = 60, stale_if = is_passing, stale_while_revalidate = 60, controls)]
        async fn f(answer: Answer) -> Answer {
            answer
        }
        #[cached(key = (), expires_in = 10, stale_if_error = 60, stale_if = is_passing, cache_err)]
        fn storing(answer: Answer) -> Answer {
            answer
        }
        let (refreshes, call) = (refreshes(), |answer| block_on(f(answer)));
        assert_eq!([call(Ok(Some(1))), storing(Ok(Some(1)))], [Ok(Some(1)); 2]);
        advance(11);
        assert_eq!(call(Err(Forbidden)), Ok(Some(1)));
        block_on(refreshes.try_recv().unwrap());
        assert_eq!(
            [Err(Timeout), Ok(Some(2))].map(call),
            [Err(Timeout), Ok(Some(2))]
        );
        assert_eq!(
            [block_on(f_refresh(Err(Forbidden))), call(Err(Timeout))],
            [Err(Forbidden), Err(Timeout)]
        );
        assert_eq!([Err(Forbidden), Ok(None)].map(storing), [Err(Forbidden); 2]);
    });
}
