//! `#[async_trait]`, and other functions that return a future.

use std::pin::Pin;

use async_trait::async_trait;

use crate::stage::*;

#[async_trait]
trait Directory: Sync {
    async fn find(&self, name: &str, limit: usize) -> anyhow::Result<String>;

    #[cached(skip(self))]
    async fn greet(&self, name: &str) -> String {
        ran(format!("hi {}", self.find(name, 9).await.unwrap()))
    }
}

#[derive(Serialize)]
struct Staff(u32);

#[async_trait]
impl Directory for Staff {
    #[cached(expires_in = "1 min")]
    async fn find(&self, name: &str, mut limit: usize) -> anyhow::Result<String> {
        run();
        anyhow::ensure!(!name.is_empty(), "no name");
        limit = limit.min(name.len());
        Ok(format!("{}{}", &name[..limit], self.0))
    }
}

#[test]
fn an_async_trait_method_stores_its_output() {
    on(BOTH, || {
        let find = |id, name| block_on((&Staff(id) as &dyn Directory).find(name, 2)).ok();
        assert_eq!(
            (find(1, "ann"), find(1, "ann"), runs()),
            (Some("an1".into()), Some("an1".into()), 1)
        );
        assert_eq!(
            (find(2, "ann"), find(1, ""), find(1, ""), runs()),
            (Some("an2".into()), None, None, 4)
        );
    });
}

#[test]
fn so_does_a_default_method() {
    on(BOTH, || {
        assert_eq!(block_on(Staff(1).greet("bo")), "hi bo1");
        assert_eq!(
            (block_on(Staff(2).greet("bo")), runs()),
            ("hi bo1".into(), 2)
        );
    });
}

#[test]
fn a_body_that_is_one_async_block_stores_its_output() {
    on(BOTH, || {
        #[cached]
        #[allow(clippy::manual_async_fn)]
        fn opaque(n: u32) -> impl Future<Output = u32> + Send {
            async move { ran(n) }
        }
        #[cached(skip(_unused))]
        fn boxed(n: u32, _unused: &str) -> Pin<Box<dyn Future<Output = u32> + Send>> {
            Box::pin(async move { ran(n) })
        }
        for _ in 0..2 {
            assert_eq!(
                (block_on(opaque(1)), block_on(boxed(2, "")), runs()),
                (1, 2, 2)
            );
        }
    });
}
