//! Async functions on real executors.

use std::cell::Cell;
use std::error::Error;
use std::rc::Rc;
use std::task::Poll;

use tokio::runtime::Builder;

use crate::stage::*;
use crate::wrapper::CALLERS;

/// Its future is `Send`, although its error is not and one argument is not `Sync`.
#[cached(controls, expires_in = 10, busy_lock = 10)]
async fn parse(text: &str, offset: Cell<u32>) -> Result<u32, Box<dyn Error>> {
    tokio::task::yield_now().await;
    Ok(ran(text.parse::<u32>())? + offset.get())
}

async fn crowd() {
    let call = |n: u32| {
        tokio::spawn(async move { parse(&(n % 2).to_string(), Cell::new(1)).await.unwrap() })
    };
    let mut sum = 0;
    for task in Vec::from_iter((0..32).map(call)) {
        sum += task.await.unwrap();
    }
    assert_eq!((sum, runs()), (48, 2));
    let controls = tokio::spawn(async {
        parse_invalidate("1", Cell::new(1)).await.unwrap();
        parse_clear().await.unwrap();
        let refreshed = parse_refresh("1", Cell::new(1)).await.unwrap();
        refreshed + parse_peek("1", Cell::new(1)).await.unwrap().unwrap()
    });
    assert_eq!(controls.await.unwrap(), 4);
}

#[test]
fn tokio_with_one_thread() {
    on(ALL, || {
        Builder::new_current_thread()
            .build()
            .unwrap()
            .block_on(crowd());
    });
}

#[cfg(not(target_family = "wasm"))]
#[test]
fn tokio_with_many_threads() {
    on(ALL, || {
        Builder::new_multi_thread()
            .worker_threads(4)
            .build()
            .unwrap()
            .block_on(crowd());
    });
}

#[test]
fn a_future_need_not_be_send() {
    on(BOTH, || {
        #[cached]
        async fn local(n: Rc<u32>) -> Rc<u32> {
            tokio::task::yield_now().await;
            ran(n)
        }
        assert_eq!(
            (
                *block_on(local(Rc::new(1))),
                *block_on(local(Rc::new(1))),
                runs()
            ),
            (1, 1, 1)
        );
    });
}

#[test]
fn nothing_happens_before_the_first_poll() {
    on(BOTH, || {
        drop(parse("1", Cell::new(0)));
        assert_eq!((runs(), files().len()), (0, 0));
    });
}

#[test]
fn a_hit_in_memory_or_an_l1_is_ready_on_the_first_poll() {
    on(&["memory", "raw_memory", "layered"], || {
        #[cached]
        async fn plain() -> u32 {
            run()
        }
        #[cached(expire_if = |_| false)]
        async fn judged() -> u32 {
            run()
        }
        assert_eq!((block_on(plain()), block_on(judged())), (1, 2));
        assert_eq!(
            (poll(&mut Box::pin(plain())), poll(&mut Box::pin(judged()))),
            (Poll::Ready(1), Poll::Ready(2))
        );
    });
}

#[test]
fn the_executors_thread_never_touches_the_store() {
    on(&["wrapped", "wrapped_layered"], || {
        #[cached(controls, expires_in = 10, busy_lock = 10, num_uses = 5)]
        async fn f(is_good: bool) -> Result<u32, ()> {
            Some(run_holding_async(1).await)
                .filter(|_| is_good)
                .ok_or(())
        }
        drop(GATE.drive_to(f(true)));
        block_on(async {
            assert_eq!(
                (f(true).await, f(true).await, f(false).await),
                (Ok(2), Ok(2), Err(()))
            );
            advance(11);
            assert_eq!(
                (f(true).await, f_refresh(true).await, f_peek(true).await),
                (Ok(4), Ok(5), Some(Ok(5)))
            );
            f_prime(true, Ok(9)).await.unwrap();
            f_invalidate(true).await.unwrap();
            f_clear().await.unwrap();
        });
        let callers = CALLERS.lock().unwrap();
        assert!(!callers.is_empty() && !callers.contains(&std::thread::current().id()));
    });
}

#[test]
fn borrows_and_closures_among_the_arguments_keep_a_future_send() {
    on(BOTH, || {
        #[cached(skip(measure))]
        async fn total(
            words: &[&str],
            measure: impl Fn(&str) -> usize,
        ) -> Result<usize, &'static str> {
            tokio::task::yield_now().await;
            ran(Ok(words.iter().map(|word| measure(word)).sum()))
        }
        #[cached(refresh_ahead = 0.5, expires_in = 10)]
        async fn twice(word: &str) -> usize {
            total(&[word, word], str::len).await.unwrap()
        }
        let runtime = Builder::new_current_thread().build().unwrap();
        let task = runtime.spawn(async { twice(&String::from("ab")).await + twice("ab").await });
        assert_eq!((runtime.block_on(task).unwrap(), runs()), (8, 1));
    });
}
