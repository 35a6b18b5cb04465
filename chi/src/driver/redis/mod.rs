//! The `redis` driver: one server or a cluster.

mod address;
mod names;
mod node;
mod router;
mod subscriber;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use redis::Value;

use self::names::{Kind, Names, Notice};
use self::router::{Request, Router};
use self::subscriber::{Subscriber, Subscription};
use super::server::{Backoff, LEASE_TERM, Leases, Registry, Renewer, Url};
use crate::base::{Error, ErrorKind, Result};
use crate::driver::{Change, Claim, Driver, Hints, LeaseToken, Listener, Settings, Stored};

/// The default of the server's `proto-max-bulk-len`.
const MAX_VALUE_LEN: usize = 512 << 20;

static SERVICES: Registry<(String, Duration), Service> = Registry::new();

/// What the namespaces at one URL share.
struct Service {
    router: Arc<Router>,
    subscriber: Arc<Subscriber>,
    renewer: Renewer,
}

#[derive(Clone)]
struct Redis {
    service: Arc<Service>,
    names: Names,
    /// Marks this handle's notices, so that its own L1 ignores them.
    origin: u64,
    subscription: Option<Arc<Subscription>>,
    listener: Option<Arc<dyn Listener>>,
}

/// What the entry must be for a write to happen.
#[derive(Clone, Copy)]
enum Expect<'a> {
    Anything,
    Exactly(Option<&'a [u8]>),
}

#[derive(Clone, Copy)]
enum Write<'a> {
    Set(&'a [u8], &'a Hints),
    Delete,
    /// Deletes the lease too.
    Revoke,
}

pub(super) fn open(settings: &Settings) -> Result<Box<dyn Driver>> {
    let url = Url::new("redis", address::SCHEMES, settings)?;
    let service = SERVICES.share((url.text.clone(), settings.timeout()), || {
        let router = Arc::new(Router::new(&url, settings.timeout())?);
        Ok(Service {
            subscriber: Subscriber::new(Arc::clone(&router)),
            router,
            renewer: Renewer::default(),
        })
    })?;
    let names = Names::new(settings.namespace(), service.router.database());
    let origin = LeaseToken::random().get();
    let l1 = settings.listener.clone().filter(|_| settings.has_l1);
    Ok(Box::new(Redis {
        subscription: l1.map(|l1| Arc::new(service.subscriber.subscription(&names, origin, l1))),
        listener: settings.listener.clone(),
        service,
        names,
        origin,
    }))
}

impl Redis {
    /// The way to the servers. Nothing reaches an L1 before it can hear of changes.
    fn router(&self) -> &Router {
        if let Some(subscription) = &self.subscription {
            subscription.start();
        }
        &self.service.router
    }

    fn get(&self, key: &[u8]) -> Request {
        let name = self.names.name(Kind::Entry, key);
        Request::new(&name, redis::cmd("GET").arg(&name))
    }

    fn value(&self, reply: Value) -> Result<Option<Vec<u8>>> {
        match reply {
            Value::BulkString(value) => Ok(Some(value)),
            Value::Nil => Ok(None),
            _ if node::error_code(&reply) == Some("WRONGTYPE") => {
                Err(Error::damaged("the entry's Redis key holds no string"))
            }
            _ => Err(self.service.router.refusal(&reply)),
        }
    }

    fn number(&self, reply: Value) -> Result<i64> {
        match reply {
            Value::Int(number) => Ok(number),
            _ => Err(self.service.router.refusal(&reply)),
        }
    }

    fn notice(&self, key: Option<&[u8]>) -> Vec<u8> {
        let origin = self.origin;
        Notice { origin, key }.encode()
    }

    fn write(&self, key: &[u8], expect: Expect, write: Write) -> Request {
        let (condition, expected): (_, &[u8]) = match expect {
            Expect::Anything => ("any", b""),
            Expect::Exactly(None) => ("absent", b""),
            Expect::Exactly(Some(value)) => ("equal", value),
        };
        let (action, value, hints): (_, &[u8], _) = match write {
            Write::Set(_, hints) if write.is_too_large() => ("delete", b"", *hints),
            Write::Set(value, hints) => ("set", value, *hints),
            Write::Delete => ("delete", b"", Hints::default()),
            Write::Revoke => ("revoke", b"", Hints::default()),
        };
        let token = hints.lease().map(|token| token.get().to_string());
        let millis = |span: Duration| span.as_nanos().div_ceil(1_000_000).max(1).to_string();
        let name = self.names.name(Kind::Entry, key);
        let mut command = redis::cmd("EVAL");
        (command.arg(include_str!("write.lua")).arg(2))
            .arg((&name, self.names.name(Kind::Lease, key)))
            .arg((&self.names.channel, self.notice(Some(key))))
            .arg((token.unwrap_or_default(), condition, expected))
            .arg((action, value))
            .arg(hints.time_to_live().map(millis).unwrap_or_default());
        Request::new(&name, &command)
    }

    /// What the reply to a write means. `None` says that the entry was not as expected.
    fn outcome(&self, write: Write, reply: Value) -> Result<Option<Stored>> {
        Ok(match self.number(reply)? {
            0 if write.is_too_large() => Some(Stored::TooLarge),
            0 => Some(Stored::Done),
            1 => Some(Stored::Revoked),
            _ => None,
        })
    }

    fn write_all(&self, writes: &[(&[u8], Write)]) -> Result<Vec<Stored>> {
        let request = |&(key, write): &(&[u8], Write)| self.write(key, Expect::Anything, write);
        let requests: Vec<_> = writes.iter().map(request).collect();
        let replies = self.router().send_all(&requests)?;
        let outcomes = writes.iter().zip(replies);
        outcomes
            .map(|(&(_, write), reply)| Ok(self.outcome(write, reply)?.unwrap_or(Stored::Done)))
            .collect()
    }

    /// Shows `visit` every name that matches, a page at a time. A name may come twice.
    fn scan(
        &self,
        pattern: &[u8],
        mut visit: impl FnMut(Vec<Vec<u8>>) -> Result<()>,
    ) -> Result<()> {
        for node in self.router().primaries()? {
            let mut cursor = 0;
            loop {
                let mut command = redis::cmd("SCAN");
                command.arg((cursor, "MATCH", pattern, "COUNT", 1000));
                let request = Request::new(b"", &command);
                let reply = router::exchange(&node, &[&request], false)?.remove(0);
                let page = redis::from_redis_value_ref::<(u64, Vec<Vec<u8>>)>(&reply);
                let (next, names) = page.map_err(|_| self.service.router.refusal(&reply))?;
                visit(names)?;
                cursor = next;
                if cursor == 0 {
                    break;
                }
            }
        }
        Ok(())
    }

    fn unlink(&self, kind: Kind, prefix: &[u8]) -> Result<()> {
        self.scan(&self.names.pattern(kind, prefix), |names| {
            let unlink = |name: &Vec<u8>| Request::new(name, redis::cmd("UNLINK").arg(name));
            let requests: Vec<_> = names.iter().map(unlink).collect();
            let mut replies = self.router().send_all(&requests)?.into_iter();
            replies.try_for_each(|reply| self.number(reply).map(drop))
        })
    }

    fn on_lease(&self, action: &str, key: &[u8], token: LeaseToken) -> Result<bool> {
        let name = self.names.name(Kind::Lease, key);
        let mut command = redis::cmd("EVAL");
        command.arg((include_str!("lease.lua"), 1, &name));
        command.arg((action, token.get(), LEASE_TERM.as_millis() as u64));
        Ok(self.number(self.router().send(&Request::new(&name, &command))?)? == 1)
    }
}

impl Write<'_> {
    fn is_too_large(self) -> bool {
        matches!(self, Self::Set(value, _) if value.len() > MAX_VALUE_LEN)
    }
}

impl Driver for Redis {
    fn fetch(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.value(self.router().send(&self.get(key))?)
    }

    fn store(&self, key: &[u8], value: &[u8], hints: &Hints) -> Result<Stored> {
        let write = Write::Set(value, hints);
        let reply = (self.router()).send(&self.write(key, Expect::Anything, write))?;
        Ok(self.outcome(write, reply)?.unwrap_or(Stored::Done))
    }

    fn update(
        &self,
        key: &[u8],
        decide: &mut dyn FnMut(Option<&[u8]>) -> Change,
    ) -> Result<Stored> {
        // Each conflict is another writer's success, so the loop needs no limit.
        let mut backoff = Backoff::default();
        loop {
            let found = match self.fetch(key) {
                Err(error) if error.kind() == ErrorKind::Damaged => None,
                found => found?,
            };
            let change = decide(found.as_deref());
            let write = match &change {
                Change::Keep => return Ok(Stored::Done),
                Change::Put(value, hints) => Write::Set(value, hints),
                Change::Remove => Write::Delete,
            };
            let request = self.write(key, Expect::Exactly(found.as_deref()), write);
            match self.outcome(write, self.router().send(&request.unrepeatable())?)? {
                Some(stored) => return Ok(stored),
                None => backoff.pause(),
            }
        }
    }

    fn remove(&self, key: &[u8]) -> Result<()> {
        let request = self.write(key, Expect::Anything, Write::Revoke);
        self.number(self.router().send(&request)?).map(drop)
    }

    fn keys(&self) -> Result<Vec<Vec<u8>>> {
        let mut keys = BTreeSet::new();
        self.scan(&self.names.pattern(Kind::Entry, b""), |names| {
            let found = names.iter().filter_map(|name| self.names.key_of(name));
            keys.extend(found.map(<[u8]>::to_vec));
            Ok(())
        })?;
        Ok(keys.into_iter().collect())
    }

    fn fetch_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Vec<u8>>>> {
        let requests: Vec<_> = keys.iter().map(|key| self.get(key)).collect();
        let replies = self.router().send_all(&requests)?;
        replies.into_iter().map(|reply| self.value(reply)).collect()
    }

    fn store_many(&self, items: &[(&[u8], &[u8], Hints)]) -> Result<Vec<Stored>> {
        let writes = items.iter();
        let writes = writes.map(|(key, value, hints)| (*key, Write::Set(value, hints)));
        self.write_all(&writes.collect::<Vec<_>>())
    }

    fn remove_many(&self, keys: &[&[u8]]) -> Result<()> {
        let writes: Vec<_> = keys.iter().map(|&key| (key, Write::Revoke)).collect();
        self.write_all(&writes).map(drop)
    }

    fn clear(&self, prefix: &[u8]) -> Result<()> {
        // Leases go first: a holder could otherwise store behind the scan of the entries.
        self.unlink(Kind::Lease, prefix)?;
        let unlinked = self.unlink(Kind::Entry, prefix);
        let mut publish = redis::cmd("PUBLISH");
        publish.arg((&self.names.channel, self.notice(None)));
        let published = self.router().send(&Request::new(b"", &publish));
        unlinked.and(self.number(published?).map(drop))
    }

    fn sweep(&self, _now: SystemTime) -> Result<bool> {
        Ok(true)
    }

    fn namespaces(&self) -> Result<Vec<String>> {
        let mut namespaces = BTreeSet::new();
        self.scan(&Names::pattern_of_all(), |names| {
            namespaces.extend(names.iter().filter_map(|name| Names::namespace_of(name)));
            Ok(())
        })?;
        Ok(namespaces.into_iter().collect())
    }

    fn lease(&self, key: &[u8], token: LeaseToken) -> Result<Claim> {
        (self.service.renewer).claim(self, key, token, self.listener.clone())
    }

    fn check(&self) -> Result<()> {
        let primaries = self.router().primaries()?;
        primaries.iter().try_for_each(|node| node.ping())
    }
}

impl Leases for Redis {
    fn acquire(&self, key: &[u8], token: LeaseToken) -> Result<bool> {
        self.on_lease("acquire", key, token)
    }

    fn renew(&self, key: &[u8], token: LeaseToken) -> Result<()> {
        self.on_lease("renew", key, token).map(drop)
    }

    fn release(&self, key: &[u8], token: LeaseToken) -> Result<()> {
        self.on_lease("release", key, token).map(drop)
    }
}
