//! Sends many commands, as one pipeline to each server.

use std::sync::Arc;

use redis::Value;

use super::node::Node;
use super::request::{self, Request};
use super::router::{Router, is_redirection};
use crate::base::{Error, Result};
use crate::driver::server::{MOST_KEYS, scatter};

/// The most commands in one round trip. It is even, so that a list of pairs is divided between pairs.
const MOST_COMMANDS: usize = 2 * MOST_KEYS;

impl Router {
    /// What [`send`](Self::send) would give for each request, in order.
    pub(super) fn send_all(&self, requests: &[Request]) -> Vec<Result<Value>> {
        match requests {
            [request] => vec![self.send(request)],
            _ => self.scatter(requests, true),
        }
    }

    fn scatter<'a>(
        &self,
        requests: impl IntoIterator<Item = &'a Request>,
        may_regroup: bool,
    ) -> Vec<Result<Value>> {
        let mut last = None;
        let routed = requests.into_iter().map(|request| {
            let node = last.take().filter(|_| request.is_sequel);
            let node = last.insert(node.unwrap_or_else(|| self.owner(request.slot)));
            (Arc::clone(node), request)
        });
        scatter(routed, MOST_COMMANDS, |node, share| {
            self.send_to(node, share, may_regroup)
        })
    }

    /// One round trip to `node`, and more for what it redirects. With `may_regroup`, the requests for slots that
    /// have moved go as pipelines again.
    pub(super) fn send_to(
        &self,
        node: &Node,
        requests: &[&Request],
        may_regroup: bool,
    ) -> Result<Vec<Result<Value>>> {
        let replies = node.exchange(requests);
        let replies = replies.inspect_err(|_| _ = self.successor(node, requests[0].slot))?;
        let mut redirected = Vec::new();
        for (at, reply) in replies.iter().enumerate() {
            let follows_one = redirected.last().is_some_and(|last| last + 1 == at);
            if is_redirection(reply) || (requests[at].is_sequel && follows_one) {
                redirected.push(at);
            }
        }
        let has_moved = |&at: &usize| request::error_code(&replies[at]) == Some("MOVED");
        let regroups = may_regroup && redirected.iter().any(has_moved);
        let again = redirected.iter().map(|&at| requests[at]);
        let later = match regroups && self.learn_from(node).is_ok() {
            true => self.scatter(Vec::from_iter(again), false),
            false => self.send_in_turn(again),
        };
        let mut replies = Vec::from_iter(replies.into_iter().map(Ok));
        (redirected.into_iter().zip(later)).for_each(|(at, reply)| replies[at] = reply);
        Ok(replies)
    }

    /// Gives up at the first failure, as each request could otherwise wait out the timeout.
    fn send_in_turn<'a>(&self, requests: impl Iterator<Item = &'a Request>) -> Vec<Result<Value>> {
        let mut failure = None;
        let send = |request| match &failure {
            Some(error) => Err(Error::clone(error)),
            None => (self.send(request)).inspect_err(|error| failure = Some(error.clone())),
        };
        requests.map(send).collect()
    }
}
