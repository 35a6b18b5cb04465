//! Carries many tasks' commands to one server on a few threads and connections.
//!
//! Each thread takes all that has gathered and sends it as one pipeline, so the busier the server
//! is, the more commands a round trip carries. The connections are the pool's, which leaves one
//! policy for limits, logins and outages, and no need of an async runtime.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use redis::Value;

use super::node::Node;
use super::request::Request;
use super::router::Router;
use crate::base::fork::PerProcess;
use crate::base::{Pool, Result, lock};
use crate::driver::server::Failure;

/// The round trips under way at once. A command waits for about this share of one to set off.
const THREADS: usize = 8;
/// The most commands in one of them.
const BATCH: usize = 256;
const MAX_QUEUED: usize = 65_536;

pub(super) struct Multiplexer {
    /// While it is not empty, a job to send it is on its way to a thread.
    queue: PerProcess<Mutex<VecDeque<Queued>>>,
    threads: Pool,
}

struct Queued {
    request: Request,
    since: Instant,
    on_reply: Box<dyn FnOnce(Result<Value>) + Send>,
}

impl Multiplexer {
    pub(super) fn new() -> Self {
        Self {
            queue: PerProcess::new(),
            threads: Pool::new("chi-redis", THREADS),
        }
    }

    fn queue(&self) -> MutexGuard<'_, VecDeque<Queued>> {
        lock(self.queue.get_or_init(Mutex::default))
    }
}

/// Returns at once. `on_reply` gets what [`Router::send`] would return, mostly on another thread.
pub(super) fn submit(
    router: &Arc<Router>,
    request: Request,
    on_reply: impl FnOnce(Result<Value>) + Send + 'static,
) {
    let node = router.owner(request.slot);
    let queued = Queued {
        request,
        since: Instant::now(),
        on_reply: Box::new(on_reply),
    };
    let mut queue = node.multiplexer.queue();
    if queue.len() >= MAX_QUEUED {
        drop(queue);
        return turn_away(&node, queued);
    }
    queue.push_back(queued);
    if queue.len() == 1 {
        drop(queue);
        schedule(router, &node);
    }
}

fn schedule(router: &Arc<Router>, node: &Arc<Node>) {
    let (router, shared) = (Arc::clone(router), Arc::clone(node));
    (node.multiplexer.threads).spawn(move || send_batch(&router, &shared));
}

fn send_batch(router: &Arc<Router>, node: &Arc<Node>) {
    let mut queue = node.multiplexer.queue();
    let timeout = router.timeout();
    let late = queue.partition_point(|queued| queued.since.elapsed() > timeout);
    let late: Vec<_> = queue.drain(..late).collect();
    let len = queue.len().min(BATCH);
    let batch: Vec<_> = queue.drain(..len).collect();
    let is_more = !queue.is_empty();
    drop(queue);
    if is_more {
        schedule(router, node);
    }
    late.into_iter().for_each(|late| turn_away(node, late));
    if batch.is_empty() {
        return;
    }
    let requests: Vec<_> = batch.iter().map(|queued| &queued.request).collect();
    let replies = router.send_to(node, &requests, true);
    let replies = replies.unwrap_or_else(|error| vec![Err(error); batch.len()]);
    for (queued, reply) in batch.into_iter().zip(replies) {
        (queued.on_reply)(reply);
    }
}

fn turn_away(node: &Node, queued: Queued) {
    let failure = Failure::Silent("too many calls are waiting for it".to_owned());
    (queued.on_reply)(Err(node.pool.peer().error(&failure)));
}
