//! Sends each command to the server that has its key.
//!
//! A single server is a cluster that never redirects, so a URL need not say which it names. The
//! client's own cluster connection is not used: it repeats a command whose reply was lost, which
//! could spend one use of an entry twice.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use redis::{Cmd, ConnectionAddr, ConnectionInfo, Value};

use super::address::{Address, host_and_port};
use super::node::{self, Endpoint, Node};
use crate::base::{Error, Result};
use crate::driver::server::{Backoff, ConnectionPool, Failure, Peer, Url};

const SLOTS: u16 = 16_384;
const BATCH: usize = 256;
/// The least time between two searches for the successor of a failing node.
const SEARCH_INTERVAL: Duration = Duration::from_millis(500);

/// A command, ready to send.
pub(super) struct Request {
    slot: u16,
    packed: Vec<u8>,
    is_repeatable: bool,
}

impl Request {
    /// `command` goes where `name` is. The name has a hash tag, or else any server will do.
    pub(super) fn new(name: &[u8], command: &Cmd) -> Self {
        let tag = name.split(|byte| b"{}".contains(byte)).nth(1);
        Self {
            slot: crc16::State::<crc16::XMODEM>::calculate(tag.unwrap_or(name)) % SLOTS,
            packed: command.get_packed_command(),
            is_repeatable: true,
        }
    }

    pub(super) fn unrepeatable(mut self) -> Self {
        self.is_repeatable = false;
        self
    }
}

pub(super) struct Router {
    login: ConnectionInfo,
    /// The servers that the URL names: at least one.
    seeds: Vec<Member>,
    /// Empty unless the servers are known to form a cluster.
    owners: RwLock<Vec<(RangeInclusive<u16>, Member)>>,
    last_search: Mutex<Option<Instant>>,
}

#[derive(Clone)]
struct Member {
    address: (String, u16),
    node: Arc<Node>,
}

impl Router {
    pub(super) fn new(url: &Url, timeout: Duration) -> Result<Self> {
        let Address { first, others } = Address::parse(url)?;
        let address = match first.addr() {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
                (host.clone(), *port)
            }
            _ => (String::new(), 0),
        };
        let node = ConnectionPool::new(Endpoint(first.clone()), url.peer.clone(), timeout);
        let mut router = Self {
            login: first,
            seeds: vec![Member { address, node }],
            owners: RwLock::default(),
            last_search: Mutex::default(),
        };
        for address in others {
            router.seeds.push(router.member(address));
        }
        Ok(router)
    }

    pub(super) fn database(&self) -> i64 {
        self.login.redis_settings().db()
    }

    pub(super) fn timeout(&self) -> Duration {
        self.seeds[0].node.timeout()
    }

    /// The error for a reply that is an error, or is not what the command returns.
    pub(super) fn refusal(&self, reply: &Value) -> Error {
        let failure = Failure::Refused(node::describe(reply));
        self.seeds[0].node.peer().error(&failure)
    }

    /// The reply to one request, which may be an error reply other than a redirection.
    pub(super) fn send(&self, request: &Request) -> Result<Value> {
        let mut server = self.owner(request.slot);
        let mut is_asking = false;
        let mut deadline = None;
        let mut backoff = Backoff::default();
        loop {
            let reply = match exchange(&server.node, &[request], is_asking) {
                Ok(mut replies) => replies.pop().unwrap_or_default(),
                Err(error) => {
                    let successor = self.successor(&server, request.slot);
                    server = successor.filter(|_| request.is_repeatable).ok_or(error)?;
                    is_asking = false;
                    continue;
                }
            };
            if !is_redirection(&reply) {
                return Ok(reply);
            }
            if Instant::now() > *deadline.get_or_insert_with(|| Instant::now() + self.timeout()) {
                let failure = Failure::Silent(node::describe(&reply));
                return Err(server.node.peer().error(&failure));
            }
            let code = node::error_code(&reply);
            is_asking = code == Some("ASK");
            if code == Some("MOVED") {
                self.learn_from(&server)?;
            }
            let words = node::describe(&reply);
            server = match words.split(' ').nth(2).and_then(host_and_port) {
                Some(address) => self.member(as_seen_from(&server, address)),
                None => self.owner(request.slot),
            };
            backoff.pause();
        }
    }

    /// The replies to many requests, in order, with one round trip a server for each batch.
    pub(super) fn send_all(&self, requests: &[Request]) -> Result<Vec<Value>> {
        let mut shares = HashMap::<_, (Member, Vec<usize>)>::new();
        for (at, request) in requests.iter().enumerate() {
            let server = self.owner(request.slot);
            let share = shares.entry(Arc::as_ptr(&server.node));
            share.or_insert((server, Vec::new())).1.push(at);
        }
        let mut replies = vec![Value::Nil; requests.len()];
        for (server, places) in shares.values() {
            for places in places.chunks(BATCH) {
                let batch: Vec<_> = places.iter().map(|&at| &requests[at]).collect();
                let answers = exchange(&server.node, &batch, false)
                    .inspect_err(|_| drop(self.successor(server, batch[0].slot)))?;
                for (&at, reply) in places.iter().zip(answers) {
                    replies[at] = match is_redirection(&reply) {
                        true => self.send(&requests[at])?,
                        false => reply,
                    };
                }
            }
        }
        Ok(replies)
    }

    /// Every server that holds keys at present.
    pub(super) fn primaries(&self) -> Result<Vec<Arc<Node>>> {
        let mut members = self.members();
        members.sort_by_key(|member| !member.node.is_up());
        let mut outcome = Ok(());
        for member in &members {
            outcome = self.learn_from(member);
            if outcome.is_ok() {
                let owners = self.owners.read();
                let mut owners: Vec<_> = owners.iter().map(|(_, owner)| owner.clone()).collect();
                if owners.is_empty() {
                    owners.push(member.clone());
                }
                return Ok(distinct(owners).into_iter().map(|it| it.node).collect());
            }
        }
        outcome.map(|()| Vec::new())
    }

    /// Every server that is known, without asking any.
    pub(super) fn nodes(&self) -> Vec<Arc<Node>> {
        self.members().into_iter().map(|it| it.node).collect()
    }

    fn members(&self) -> Vec<Member> {
        let owners = self.owners.read();
        let owners = owners.iter().map(|(_, owner)| owner);
        distinct(self.seeds.iter().chain(owners).cloned().collect())
    }

    fn member(&self, address: (String, u16)) -> Member {
        let known = self.members().into_iter().find(|it| it.address == address);
        known.unwrap_or_else(|| {
            let (host, port) = &address;
            let peer = Peer {
                name: format!("Redis node {}:{port}", host.escape_debug()),
                ..self.seeds[0].node.peer().clone()
            };
            let endpoint = Endpoint::sibling(&self.login, host, *port);
            let node = ConnectionPool::new(endpoint, peer, self.timeout());
            Member { address, node }
        })
    }

    fn owner(&self, slot: u16) -> Member {
        let owners = self.owners.read();
        let owner = owners.iter().find(|(slots, _)| slots.contains(&slot));
        owner.map_or(&self.seeds[0], |(_, owner)| owner).clone()
    }

    /// Asks another node whether `slot` has passed from the server that `failed` to a new one.
    fn successor(&self, failed: &Member, slot: u16) -> Option<Member> {
        let mut others = self.members();
        others.retain(|other| other.address != failed.address && other.node.is_up());
        let witness = fastrand::choice(others)?;
        let mut last_search = self.last_search.try_lock()?;
        if last_search.is_some_and(|at| at.elapsed() < SEARCH_INTERVAL) {
            return None;
        }
        let learnt = self.learn_from(&witness);
        *last_search = Some(Instant::now());
        learnt.ok()?;
        Some(self.owner(slot)).filter(|owner| owner.address != failed.address)
    }

    fn learn_from(&self, server: &Member) -> Result<()> {
        let request = Request::new(b"", redis::cmd("CLUSTER").arg("SLOTS"));
        let reply = exchange(&server.node, &[&request], false)?.remove(0);
        let Value::Array(ranges) = reply else {
            // A lone server answers with an error, but so does a node that forbids the command.
            // Taking that one for a lone server would leave the other nodes out of a clear.
            if !is_clustered(&server.node)? {
                return Ok(());
            }
            let why = node::describe(&reply);
            let failure = Failure::Refused(format!("a cluster must allow `cluster|slots`: {why}"));
            return Err(server.node.peer().error(&failure));
        };
        let mut members = HashMap::new();
        let mut owners = Vec::new();
        for (slots, address) in ranges.iter().filter_map(slot_range) {
            let member = members
                .entry(as_seen_from(server, address))
                .or_insert_with_key(|address| self.member(address.clone()));
            owners.push((slots, member.clone()));
        }
        *self.owners.write() = owners;
        Ok(())
    }
}

/// Writes all the requests, then reads all the replies.
pub(super) fn exchange(node: &Arc<Node>, requests: &[&Request], ask: bool) -> Result<Vec<Value>> {
    let mut talk = |connection: &mut redis::Connection| {
        if ask {
            connection.send_packed_command(&redis::cmd("ASKING").get_packed_command())?;
            node::receive(connection)?;
        }
        if let [request] = requests {
            connection.send_packed_command(&request.packed)?;
        } else {
            let packed: Vec<_> = requests.iter().map(|it| it.packed.as_slice()).collect();
            connection.send_packed_command(&packed.concat())?;
        }
        requests.iter().map(|_| node::receive(connection)).collect()
    };
    if requests.iter().all(|request| request.is_repeatable) {
        node.call(&mut talk)
    } else {
        node.call(|connection| talk(connection).map_err(Failure::unrepeatable))
    }
}

/// Asks by `HELLO`, which no ACL can forbid.
fn is_clustered(node: &Arc<Node>) -> Result<bool> {
    let request = Request::new(b"", redis::cmd("HELLO").arg(2));
    let reply = exchange(node, &[&request], false)?.remove(0);
    let mode = ["mode", "cluster"].map(|word| Value::BulkString(word.into()));
    let mut facts = reply.as_sequence().unwrap_or_default().chunks(2);
    Ok(facts.any(|fact| fact == mode))
}

/// Whether the command did not run, and should be sent again.
fn is_redirection(reply: &Value) -> bool {
    matches!(node::error_code(reply), Some("MOVED" | "ASK" | "TRYAGAIN"))
}

/// An empty host stands for that of the server which gave the address.
fn as_seen_from(server: &Member, (host, port): (String, u16)) -> (String, u16) {
    match host.is_empty() {
        true => (server.address.0.clone(), port),
        false => (host, port),
    }
}

fn distinct(mut members: Vec<Member>) -> Vec<Member> {
    let mut seen = std::collections::HashSet::new();
    members.retain(|member| seen.insert(member.address.clone()));
    members
}

/// One element of the reply to `CLUSTER SLOTS`: first slot, last slot, primary, replicas.
fn slot_range(range: &Value) -> Option<(RangeInclusive<u16>, (String, u16))> {
    let number = |value: &Value| match value {
        Value::Int(number) => u16::try_from(*number).ok(),
        _ => None,
    };
    let [first, last, primary, ..] = range.as_sequence()? else {
        return None;
    };
    let (host, port) = match primary.as_sequence()? {
        [Value::BulkString(host), port, ..] => (String::from_utf8_lossy(host).into_owned(), port),
        [_, port, ..] => (String::new(), port),
        _ => return None,
    };
    Some((number(first)?..=number(last)?, (host, number(port)?)))
}
