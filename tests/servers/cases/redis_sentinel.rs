//! A primary and a replica that a sentinel watches.

use std::fs;

use crate::support::{
    PASSWORD, Server, builder, eventually, free_port, text, with_faults, with_l1,
};

struct Group {
    primary: Server,
    replica: Server,
    sentinel: Server,
}

impl Group {
    fn start() -> Self {
        let primary = Server::new().redis("--repl-diskless-sync-delay 0");
        let replica = Server::new().redis(&format!("--replicaof 127.0.0.1 {}", primary.port));
        let is_in_step = || {
            replica
                .redis_cli("info replication")
                .contains("link_status:up")
        };
        eventually("the replica is in step", is_in_step);
        let sentinel = Server::new();
        let settings = format!(
            "requirepass {PASSWORD}\nsentinel monitor shop 127.0.0.1 {} 1\n\
             sentinel auth-pass shop {PASSWORD}\nsentinel down-after-milliseconds shop 3000\n",
            primary.port
        );
        // The sentinel rewrites its file, so that must be its own.
        fs::write(sentinel.folder().join("draft"), settings).unwrap();
        sentinel.tool("cp draft sentinel.conf", &[]);
        let line = "redis-sentinel sentinel.conf --bind 127.0.0.1 --port {port}";
        let sentinel = sentinel.launch(line, "+slave");
        Self {
            primary,
            replica,
            sentinel,
        }
    }

    /// Its first sentinel is down.
    fn url(&self, path: &str) -> String {
        format!(
            "redis+sentinel://:{PASSWORD}@127.0.0.1:{}/{path}?addr=127.0.0.1:{}\
             &sentinel_password={PASSWORD}",
            free_port(),
            self.sentinel.port
        )
    }

    fn wait_for_the_replica(&self) {
        eventually("the replica has the entry", || {
            self.replica.redis_cli("-n 2 dbsize") == "1"
        });
    }
}

#[test]
fn hits_and_notices_resume_when_the_primary_dies() {
    let mut group = Group::start();
    let shop = builder("redis", &group.url("shop/2"));
    let (reader, _) = with_faults(with_l1(shop.clone()));
    let writer = shop.build().unwrap();
    writer.set("key", "old").unwrap();
    assert_eq!(text(&reader, "key").unwrap(), "old");
    group.wait_for_the_replica();

    group.primary.stop();
    eventually("hits resume", || {
        writer.get::<String>("key").is_ok_and(|it| it.is_some())
    });
    for value in ["new", "newer"] {
        eventually("writes resume", || writer.set("key", value).is_ok());
        eventually("the L1 hears", || text(&reader, "key").unwrap() == value);
    }
}

#[test]
fn a_primary_that_is_replaced_while_it_still_answers_is_left() {
    let group = Group::start();
    let cache = builder("redis", &group.url("shop/2")).build().unwrap();
    cache.set("key", "old").unwrap();
    group.wait_for_the_replica();

    // The sentinel then cannot turn the old primary into a replica, as across a partition.
    group
        .primary
        .redis_cli("acl setuser default -replicaof -slaveof -client");
    eventually("the failover starts", || {
        group.sentinel.try_redis_cli("sentinel failover shop") == "OK"
    });
    let mut keys = 0..;
    eventually("writes go to the new primary", || {
        _ = cache.set(keys.next(), "new");
        let size = |server: &Server| server.redis_cli("-n 2 dbsize").parse::<u32>().unwrap();
        size(&group.replica) > size(&group.primary)
    });
    assert_eq!(text(&cache, "key").unwrap(), "old");
}

#[test]
fn a_service_that_no_sentinel_knows_is_named() {
    let group = Group::start();
    let url = format!(
        "redis+sentinel://127.0.0.1:{}/shoe?sentinel_password={PASSWORD}",
        group.sentinel.port
    );
    let error = builder("redis", &url)
        .build()
        .unwrap()
        .set("key", 1)
        .unwrap_err();
    assert!(
        error.to_string().contains(r#"no service "shoe""#),
        "{error}"
    );
}
