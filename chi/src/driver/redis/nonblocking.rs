//! The calls that a task makes through the multiplexer, with no thread waiting for it.

use std::sync::Arc;

use redis::Value;

use super::request::Request;
use super::{Redis, multiplexer};
use crate::base::{Result, promise};
use crate::driver::contract::{Nonblocking, Pending};
use crate::driver::server::{Lease, Leases};
use crate::driver::{Claim, LeaseToken, Listener};

/// Leases whose guards do not wait for their release.
struct Multiplexed(Arc<Redis>);

/// `read` runs even if the future is dropped, on a thread that other calls are waiting for.
fn call<T: Send + 'static>(
    redis: &Arc<Redis>,
    request: Request,
    read: impl FnOnce(Arc<Redis>, Value) -> Result<T> + Send + 'static,
) -> Pending<T> {
    let ((promise, answer), shared) = (promise(), Arc::clone(redis));
    multiplexer::submit(&redis.service.router, request, move |reply| {
        promise.keep(reply.and_then(|reply| read(shared, reply)));
    });
    Box::pin(answer)
}

impl Nonblocking for Arc<Redis> {
    fn fetch(&self, key: &[u8]) -> Pending<Option<Vec<u8>>> {
        call(self, self.get(key), |redis, reply| redis.entry(reply))
    }

    fn lease(&self, key: &[u8], token: LeaseToken) -> Pending<Claim> {
        let (request, key) = (self.on_lease("acquire", (key, token)), key.to_vec());
        call(self, request, move |redis, reply| {
            let service = Arc::clone(&redis.service);
            match service.router.number(reply)? {
                1 => service.renewer.hold(Multiplexed(redis), (&key, token)),
                _ => Ok(Claim::Busy),
            }
        })
    }
}

impl Leases for Multiplexed {
    fn acquire(&self, lease: Lease) -> Result<bool> {
        self.0.acquire(lease)
    }

    fn renew(&self, leases: &[Lease]) -> Result<()> {
        self.0.renew(leases)
    }

    fn release(&self, lease: Lease) -> Result<()> {
        let request = self.0.on_lease("release", lease);
        multiplexer::submit(&self.0.service.router, request, drop);
        Ok(())
    }

    fn scope(&self) -> String {
        self.0.scope()
    }

    fn listener(&self) -> Option<&dyn Listener> {
        self.0.listener()
    }
}
