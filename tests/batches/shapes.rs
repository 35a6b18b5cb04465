//! Every shape of batch function.

use std::collections::HashMap;
use std::sync::Arc;

use crate::stage::*;

#[derive(Clone, Default)]
struct Db {
    queries: u32,
}

type Rows = HashMap<u8, u32>;
type Outcome<T> = Result<T, String>;

impl Db {
    fn query(&mut self, ids: &[u8]) -> Vec<u32> {
        self.queries += 1;
        vec![self.queries; ids.len()]
    }

    #[cached(batch(ids), batch_size = 1, skip(self), controls)]
    fn shared(&self, ids: &[u8]) -> Vec<u32> {
        self.clone().query(ids)
    }

    #[cached(batch(ids), batch_size = 1, skip(self), controls)]
    async fn exclusive(&mut self, ids: &[u8]) -> Vec<u32> {
        self.query(ids)
    }

    #[cached(batch(ids), batch_size = 1, skip(self))]
    fn owned(mut self, ids: &[u8]) -> Vec<u32> {
        self.query(ids)
    }

    #[cached(batch(id in ids), key = (self.queries, id), expires_in = 10, refresh_ahead = 0.5, controls)]
    async fn counted(self: Arc<Self>, mut ids: Vec<u8>) -> Outcome<Rows> {
        Ok(ids.drain(..).map(|id| (id, self.queries)).collect())
    }

    #[cached(batch(id in ids), key = (self.queries, id), expires_in = 10, refresh_ahead = 0.5)]
    fn refreshed(&self, ids: &[u8]) -> Vec<String> {
        vec![format!("{}", self.queries); ids.len()]
    }
}

#[async_trait::async_trait]
trait Source {
    async fn rows(&self, ids: &[u8]) -> Vec<u8>;
}

#[async_trait::async_trait]
impl Source for Db {
    #[cached(batch(ids), skip(self))]
    async fn rows(&self, ids: &[u8]) -> Vec<u8> {
        ran(ids.to_vec())
    }
}

#[test]
fn methods_take_self_in_every_way() {
    on(BOTH, || {
        let mut db = Db::default();
        assert_eq!(
            (db.shared(&[1, 2]), db.clone().owned(&[1, 2])),
            (vec![1, 1], vec![1, 1])
        );
        assert_eq!(block_on(db.exclusive(&[1, 2])), [1, 2]);
        assert_eq!(block_on(db.exclusive_refresh(&[2, 1])), [3, 4]);
        assert_eq!(db.refreshed(&[1]), ["4"]);
        assert_eq!(
            (block_on(db.rows(&[1])), block_on(db.rows(&[1])), runs()),
            (vec![1], vec![1], 1)
        );
        assert_eq!(block_on(Arc::new(db).counted(vec![7])), Ok([(7, 4)].into()));
    });
}

#[test]
fn each_run_has_its_own_hold_of_the_other_arguments() {
    on(BOTH, || {
        #[cached(batch(ids), batch_size = 1, skip(db, scale))]
        async fn f(
            db: &mut Db,
            (a, b): (u32, u32),
            mut log: String,
            scale: impl Fn(u32) -> u32 + Clone,
            ids: &Vec<u8>,
        ) -> Vec<String> {
            log.push('+');
            db.query(ids)
                .into_iter()
                .map(|it| format!("{log}{}", scale(it + a + b)))
                .collect()
        }
        let (mut db, ids) = (Db::default(), vec![1, 2]);
        fn is_send<T: Send>(it: T) -> T {
            it
        }
        assert_eq!(
            block_on(is_send(f(&mut db, (1, 2), "=".into(), |it| it * 10, &ids))),
            ["=+40", "=+50"]
        );
    });
}

#[test]
fn elements_and_values_may_be_generic_or_long_arrays() {
    on(BOTH, || {
        #[cached(batch(items))]
        fn echo<T: Serialize + serde::de::DeserializeOwned + Clone>(items: Vec<T>) -> Vec<T> {
            ran(items)
        }
        #[cached(batch(word in words), key = word.as_ref())]
        fn lengths(words: &[impl AsRef<str> + Clone]) -> Vec<usize> {
            ran(words.iter().map(|it| it.as_ref().len()).collect())
        }
        #[cached(batch(digests))]
        #[allow(clippy::manual_async_fn)]
        fn firsts(digests: &[[u8; 64]]) -> impl Future<Output = Vec<u8>> {
            async move { ran(digests.iter().map(|it| it[0]).collect()) }
        }
        for _ in 0..2 {
            assert_eq!(
                (echo(vec![1]), echo(vec!['a']), lengths(&["ab"])),
                (vec![1], vec!['a'], vec![2])
            );
            assert_eq!((block_on(firsts(&[[3; 64]])), runs()), (vec![3], 4));
        }
    });
}

#[test]
fn a_key_may_leave_the_function() {
    on(MEMORY, || {
        #[cached(batch(word in words), key = word.parse::<u8>()?)]
        async fn f(words: &[&str]) -> Result<Vec<usize>, std::num::ParseIntError> {
            Ok(ran(words.iter().map(|it| it.len()).collect()))
        }
        assert_eq!(
            (
                block_on(f(&["1", "01"])),
                block_on(f(&["2", "x"])).is_err(),
                runs()
            ),
            (Ok(vec![1, 1]), true, 1)
        );
    });
}
