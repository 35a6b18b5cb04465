//! The calls that a task makes through the multiplexer, with no thread waiting for it.

use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex};

use redis::Value;

use super::request::Request;
use super::{Redis, multiplexer};
use crate::base::fork::Process;
use crate::base::{Promise, Result, lock, promise};
use crate::driver::server::{Lease, Leases};
use crate::driver::{Claim, LeaseToken, Listener, Nonblocking, Pending};

/// One lease, whose guard does not wait for its release.
struct Multiplexed {
    redis: Arc<Redis>,
    released: Mutex<Option<Promise<Result<()>>>>,
}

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

    fn lease(&self, key: &[u8], token: LeaseToken) -> Pending<(Claim, Pending<()>)> {
        let (request, key) = (self.acquisition((key, token)), key.to_vec());
        call(self, request, move |redis, reply| {
            let service = Arc::clone(&redis.service);
            if service.router.number(reply)? != 1 {
                return Ok((Claim::Busy, Box::pin(async { Ok(()) }) as Pending<()>));
            }
            let ((promise, release), holder) = (promise(), Process::current());
            let released = Mutex::new(Some(promise));
            let claim = (service.renewer).hold(Multiplexed { redis, released }, (&key, token))?;
            // A forked child's copy of the guard releases nothing.
            let release = async move {
                if holder.is_current() {
                    release.await
                } else {
                    Ok(())
                }
            };
            Ok((claim, Box::pin(release)))
        })
    }
}

impl Multiplexed {
    fn start_release(&self, lease: Lease) {
        let request = self.redis.on_lease("release", lease, None);
        let released = lock(&self.released).take();
        let (redis, key, token) = (Arc::clone(&self.redis), lease.0.to_vec(), lease.1);
        redis.releasing().insert(key.clone(), token);
        multiplexer::submit(&self.redis.service.router, request, move |reply| {
            if let Entry::Occupied(entry) = redis.releasing().entry(key) {
                if *entry.get() == token {
                    entry.remove();
                }
            }
            if let Some(promise) = released {
                promise.keep(reply.map(drop));
            }
        });
    }
}

/// A lease that a write has ended needs no release, so its task has nothing to wait for.
impl Drop for Multiplexed {
    fn drop(&mut self) {
        if let Some(promise) = lock(&self.released).take() {
            promise.keep(Ok(()));
        }
    }
}

impl Leases for Multiplexed {
    fn renew(&self, leases: &[Lease]) -> Result<()> {
        self.redis.renew(leases)
    }

    fn release(&self, leases: &[Lease]) -> Result<()> {
        leases.iter().for_each(|&lease| self.start_release(lease));
        Ok(())
    }

    fn blocks(&self) -> bool {
        false
    }

    fn scope(&self) -> String {
        self.redis.scope()
    }

    fn listener(&self) -> Option<&dyn Listener> {
        self.redis.listener()
    }
}
