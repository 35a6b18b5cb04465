//! Changing an entry: the script's arguments, its results, and the way round a migrating slot.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::Value;

use super::Redis;
use super::names::{Kind, Notice};
use super::request::{self, Request};
use super::router::BATCH;
use crate::base::{Error, ErrorKind, Result};
use crate::driver::server::{Backoff, LEASE_TERM};
use crate::driver::{Hints, LeaseToken, Stored};

/// The least that a server's limits on a value can be, and the default of `proto-max-bulk-len`.
const SURELY_FITS: usize = (1 << 20) - (8 << 10);
const MAX_VALUE_LEN: usize = 512 << 20;
/// Starts a value that stands for no entry, while a write waits to replace it.
pub(super) const PLACEHOLDER: &[u8] = b"\0chi placeholder\0";

#[derive(Clone, Copy)]
pub(super) struct Write<'a> {
    pub(super) key: &'a [u8],
    pub(super) action: Action<'a>,
    pub(super) expect: Expect<'a>,
    /// The lease that must stand.
    token: Option<LeaseToken>,
    /// No L1 is to hear of it.
    is_quiet: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Action<'a> {
    Set(&'a [u8], Option<Duration>),
    Delete,
    /// Deletes the older value, in place of one that can never fit.
    Displace,
    /// Deletes the lease too.
    Revoke,
}

/// What the server must hold for a write to happen.
#[derive(Clone, Copy)]
pub(super) enum Expect<'a> {
    Anything,
    Exactly(Option<&'a [u8]>),
}

/// The results of `write.lua`.
struct Reply;

impl Reply {
    const REVOKED: i64 = 1;
    const CONFLICT: i64 = 2;
    /// Done, but the user may not publish, and the channel has a subscriber.
    const UNTOLD: i64 = 3;
}

impl<'a> Write<'a> {
    pub(super) fn new(key: &'a [u8], action: Action<'a>) -> Self {
        Self {
            key,
            action,
            expect: Expect::Anything,
            token: None,
            is_quiet: false,
        }
    }

    pub(super) fn put(key: &'a [u8], value: &'a [u8], hints: &Hints) -> Self {
        let action = match value.len() {
            ..=MAX_VALUE_LEN => Action::Set(value, hints.time_to_live()),
            _ => Action::Displace,
        };
        Self {
            token: hints.lease(),
            is_quiet: hints.is_quiet,
            ..Self::new(key, action)
        }
    }

    fn len(&self) -> usize {
        match self.action {
            Action::Set(value, _) => value.len(),
            _ => 0,
        }
    }

    fn displacing(self) -> Self {
        let action = Action::Displace;
        Self { action, ..self }
    }

    pub(super) fn expecting(self, found: Option<&'a [u8]>) -> Self {
        let expect = Expect::Exactly(found);
        Self { expect, ..self }
    }
}

impl Redis {
    /// One result for each write. `None` says that the entry was not as expected.
    pub(super) fn write_all(&self, writes: &[Write]) -> Result<Vec<Option<Stored>>> {
        if !writes.iter().any(|write| write.len() > SURELY_FITS) {
            return self.send_writes(writes);
        }
        let fitted = writes.iter().map(|&write| {
            Ok(if self.takes(&write)? {
                write
            } else {
                write.displacing()
            })
        });
        let writes = fitted.collect::<Result<Vec<_>>>()?;
        self.send_writes(&writes).inspect_err(|_| {
            // Past other limits, such as a proxy's, the connection is only closed.
            let large = writes.iter().filter(|write| write.len() > SURELY_FITS);
            _ = self.send_writes(&Vec::from_iter(large.map(|write| write.displacing())));
        })
    }

    /// Whether the value is within `proto-max-bulk-len`, past which the server hangs up. `CONFIG` is seldom
    /// allowed, but `GETBIT` refuses an offset past the same limit.
    fn takes(&self, write: &Write) -> Result<bool> {
        if write.len() <= SURELY_FITS {
            return Ok(true);
        }
        let (name, mut command) = (
            self.names.name(Kind::Entry, write.key),
            redis::cmd("GETBIT"),
        );
        let request = Request::new(&name, command.arg((&name, write.len() as u64 * 8 - 1)));
        let reply = self.router().send(&request)?;
        Ok(
            !matches!(reply, Value::ServerError(why) if why.details().is_some_and(|it| it.contains("out of range"))),
        )
    }

    fn send_writes(&self, writes: &[Write]) -> Result<Vec<Option<Stored>>> {
        let (publisher, channel) = (&self.service.publisher, &*self.names.channel);
        let mut results = Vec::with_capacity(writes.len());
        for writes in writes.chunks(4 * BATCH) {
            let is_unheard =
                self.subscription.is_none() && publisher.is_unheard(channel, writes.len());
            let notice = |write: &Write| match write.is_quiet {
                true => Vec::new(),
                false => self.notice(Some(write.key)),
            };
            let notices: Vec<_> = writes.iter().map(notice).collect();
            let inline = |at: usize| if is_unheard { &[][..] } else { &notices[at] };
            let request = |(at, write)| self.request(write, inline(at));
            let requests: Vec<_> = writes.iter().enumerate().map(request).collect();
            let replies = match &requests[..] {
                [request] => self.router().send(request).map(|reply| vec![reply]),
                requests => self.router().send_all(requests),
            };
            let done = replies.and_then(|replies| {
                for (at, reply) in replies.into_iter().enumerate() {
                    results.push(self.conclude(&writes[at], inline(at), reply)?);
                }
                Ok(())
            });
            if is_unheard {
                publisher.withhold(
                    channel,
                    notices.into_iter().filter(|it| !it.is_empty()).collect(),
                );
            }
            done.inspect_err(|_| self.origin.disown())?;
        }
        Ok(results)
    }

    pub(super) fn write(&self, write: Write) -> Result<Option<Stored>> {
        Ok(self.write_all(&[write])?.pop().flatten())
    }

    /// Tells the L1s that any key may have changed.
    pub(super) fn announce_clear(&self) -> Result<()> {
        let mut command = script(&[]);
        command.arg((&self.names.channel, self.notice(None)));
        command.arg(("", "any", "", "nothing", "", ""));
        let reply = self.router().send(&Request::new(b"", &command))?;
        self.result_code(reply).map(drop)
    }

    pub(super) fn notice(&self, key: Option<&[u8]>) -> Vec<u8> {
        let origin = self.origin.get();
        Notice { origin, key }.encode()
    }

    /// An empty `notice` is not published.
    pub(super) fn request(&self, write: &Write, notice: &[u8]) -> Request {
        let (condition, expected): (_, &[u8]) = match write.expect {
            Expect::Anything => ("any", b""),
            Expect::Exactly(None) => ("absent", b""),
            Expect::Exactly(Some(value)) => ("equal", value),
        };
        let (action, value, time_to_live): (_, &[u8], _) = match write.action {
            Action::Set(value, time_to_live) => ("set", value, time_to_live),
            Action::Delete | Action::Displace | Action::Revoke => ("delete", b"", None),
        };
        let name = self.names.name(Kind::Entry, write.key);
        // Only a command with several keys is turned away by a slot that is migrating.
        let mut command = match write.token.is_some() || matches!(write.action, Action::Revoke) {
            true => script(&[&name, &self.names.name(Kind::Lease, write.key)]),
            false => script(&[&name]),
        };
        let token = write.token.map(|token| token.get().to_string());
        let millis = |span: Duration| span.as_nanos().div_ceil(1_000_000).max(1).to_string();
        (command.arg((&self.names.channel, notice)))
            .arg((token.unwrap_or_default(), condition, expected))
            .arg((action, value, time_to_live.map(millis).unwrap_or_default()));
        match write.expect {
            Expect::Anything => Request::new(&name, &command),
            Expect::Exactly(_) => Request::new(&name, &command).unrepeatable(),
        }
    }

    /// What the reply to a write comes to.
    pub(super) fn conclude(
        &self,
        write: &Write,
        notice: &[u8],
        reply: Value,
    ) -> Result<Option<Stored>> {
        if request::error_code(&reply) == Some("TRYAGAIN") {
            return self.write_in_steps(write, notice);
        }
        self.outcome(write, reply)
    }

    fn outcome(&self, write: &Write, reply: Value) -> Result<Option<Stored>> {
        Ok(match (self.result_code(reply)?, write.action) {
            (Reply::REVOKED, _) => Some(Stored::Revoked),
            (Reply::CONFLICT, _) => None,
            (_, Action::Displace) => Some(Stored::TooLarge),
            _ => Some(Stored::Done),
        })
    }

    fn result_code(&self, reply: Value) -> Result<i64> {
        let code = self.service.router.number(reply)?;
        (code == Reply::UNTOLD).then(|| self.report_untold());
        Ok(code)
    }

    pub(super) fn report_untold(&self) {
        let is_first = !self.has_reported_untold.swap(true, Relaxed);
        if let Some(listener) = self.listener.as_ref().filter(|_| is_first) {
            let channel = &self.names.channel;
            let why = format!(
                "others' L1s cannot be told of changes: this user may not publish on {channel:?}"
            );
            listener.fault(Error::new(ErrorKind::Store, why));
        }
    }

    /// Does a write one key at a time, while the entry and its lease may be on different nodes.
    ///
    /// A removal deletes the lease and then the entry. A leased write reads them in the other
    /// order, so a removal that it does not see makes its comparison fail. That takes an entry to
    /// compare with, for which a placeholder stands in.
    fn write_in_steps(&self, write: &Write, notice: &[u8]) -> Result<Option<Stored>> {
        let (router, key) = (self.router(), write.key);
        let lease = self.names.name(Kind::Lease, key);
        let send =
            |step: Write, notice| self.outcome(&step, router.send(&self.request(&step, notice))?);
        let Some(token) = write.token else {
            router.number(router.send(&Request::unlink(&lease))?)?;
            return send(Write::new(key, Action::Delete), notice);
        };
        let placeholder = [PLACEHOLDER, &token.get().to_be_bytes()].concat();
        let mut backoff = Backoff::default();
        loop {
            let found = self.read_for_update(key)?;
            if matches!(write.expect, Expect::Exactly(expected) if expected != found.as_deref()) {
                return Ok(None);
            }
            let reserve = Write::new(key, Action::Set(&placeholder, Some(LEASE_TERM)));
            if found.is_some() || send(reserve.expecting(None), b"")?.is_some() {
                let holder = self.string(router.send(&Request::get(&lease))?)?;
                if holder != Some(token.get().to_string().into_bytes()) {
                    let unreserve = Write::new(key, Action::Delete).expecting(Some(&placeholder));
                    return send(unreserve, b"").map(|_| Some(Stored::Revoked));
                }
                let found = found.as_deref().unwrap_or(&placeholder);
                let last = Write::new(key, write.action).expecting(Some(found));
                if let Some(stored) = send(last, notice)? {
                    return Ok(Some(stored));
                }
            }
            backoff.pause();
        }
    }
}

fn script(keys: &[&[u8]]) -> redis::Cmd {
    let mut command = redis::cmd("EVAL");
    command.arg((include_str!("write.lua"), keys.len()));
    keys.iter().for_each(|key| _ = command.arg(key));
    command
}
