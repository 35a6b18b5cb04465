//! Tells each L1 what others change, through one subscribed connection for all namespaces.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::mem::{self, ManuallyDrop};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Once};
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use redis::{Cmd, Connection, Msg};

use super::names::{Names, Notice};
use super::node::{self, Node};
use super::router::{Request, Router};
use crate::base::{Error, ErrorKind};
use crate::driver::server::Failure;
use crate::driver::{LeaseToken, Listener};

/// The silence after which the connection is tested, and the pause before a new one is made.
const HEARTBEAT: Duration = Duration::from_millis(400);

/// Runs a thread for as long as any L1 listens.
pub(super) struct Subscriber {
    router: Arc<Router>,
    /// A channel on which a new listener ends the thread's wait for a message.
    doorbell: String,
    audience: Mutex<Audience>,
}

#[derive(Default)]
struct Audience {
    by_channel: HashMap<String, Vec<Arc<Ear>>>,
    has_changed: bool,
    has_thread: bool,
}

/// One L1.
struct Ear {
    channel: String,
    origin: u64,
    listener: Arc<dyn Listener>,
    hearing: Mutex<Hearing>,
    settled: Condvar,
}

#[derive(Clone, Copy, PartialEq)]
enum Hearing {
    /// The L1 is empty, and its first call waits.
    Starting,
    Live,
    /// The L1 may hold what others have changed since.
    Lost,
}

/// An L1's place in the audience, from [`start`](Self::start) until it is dropped.
pub(super) struct Subscription {
    subscriber: Arc<Subscriber>,
    ear: Arc<Ear>,
    started: Once,
}

impl Subscription {
    /// The first call returns once the L1 hears of changes, or is marked to be emptied when it does.
    pub(super) fn start(&self) {
        self.started.call_once_force(|_| {
            let is_coming = self.subscriber.admit(&self.ear);
            let mut hearing = self.ear.hearing.lock();
            let is_waiting = |hearing: &mut Hearing| is_coming && *hearing == Hearing::Starting;
            let timeout = self.subscriber.router.timeout();
            (self.ear.settled).wait_while_for(&mut hearing, is_waiting, timeout);
            if *hearing == Hearing::Starting {
                *hearing = Hearing::Lost;
            }
        });
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut audience = self.subscriber.audience.lock();
        audience.has_changed = true;
        if let Some(ears) = audience.by_channel.get_mut(&self.ear.channel) {
            ears.retain(|ear| !Arc::ptr_eq(ear, &self.ear));
            if ears.is_empty() {
                audience.by_channel.remove(&self.ear.channel);
            }
        }
    }
}

impl Ear {
    /// Returns the state that it leaves.
    fn change_to(&self, state: Hearing) -> Hearing {
        let before = mem::replace(&mut *self.hearing.lock(), state);
        self.settled.notify_all();
        before
    }

    fn report(&self, cause: &Error) {
        let error = Error::new(cause.kind(), "the L1 cannot hear of changes");
        // A fault handler may panic, which must not leave every L1 deaf.
        let report = || self.listener.fault(error.with_cause(cause.clone()));
        _ = catch_unwind(AssertUnwindSafe(report));
    }
}

impl Subscriber {
    pub(super) fn new(router: Arc<Router>) -> Arc<Self> {
        Arc::new(Self {
            router,
            doorbell: format!("chi1:!{:016x}", LeaseToken::random().get()),
            audience: Mutex::default(),
        })
    }

    pub(super) fn subscription(
        self: &Arc<Self>,
        names: &Names,
        origin: u64,
        listener: Arc<dyn Listener>,
    ) -> Subscription {
        Subscription {
            subscriber: Arc::clone(self),
            ear: Arc::new(Ear {
                channel: names.channel.clone(),
                origin,
                listener,
                hearing: Mutex::new(Hearing::Starting),
                settled: Condvar::new(),
            }),
            started: Once::new(),
        }
    }

    /// Whether the thread is on its way to subscribe `ear`.
    fn admit(self: &Arc<Self>, ear: &Arc<Ear>) -> bool {
        let mut audience = self.audience.lock();
        let ears = audience.by_channel.entry(ear.channel.clone()).or_default();
        ears.push(Arc::clone(ear));
        audience.has_changed = true;
        if audience.has_thread {
            drop(audience);
            let ring = Request::new(b"", redis::cmd("PUBLISH").arg(&self.doorbell).arg(""));
            return self.router.send(&ring).is_ok();
        }
        let subscriber = Arc::clone(self);
        let builder = thread::Builder::new().name("chi-redis-watch".to_owned());
        let spawned = builder.spawn(move || subscriber.run());
        audience.has_thread = spawned.is_ok();
        drop(audience);
        spawned.map_err(|error| ear.report(&error.into())).is_ok()
    }

    fn ears(&self) -> Vec<Arc<Ear>> {
        let audience = self.audience.lock();
        audience.by_channel.values().flatten().cloned().collect()
    }

    fn run(&self) {
        let mut was_refused = false;
        for attempt in 0_usize.. {
            let nodes = self.router.nodes();
            let node = &nodes[attempt % nodes.len()];
            let Err(Some(failure)) = self.listen(node) else {
                return;
            };
            let error = node.peer().error(&failure);
            let is_refused = error.kind() != ErrorKind::Unavailable;
            for ear in self.ears() {
                let was_live = ear.change_to(Hearing::Lost) == Hearing::Live;
                // After every failure, as connections that are still open keep filling the L1.
                ear.listener.changed_elsewhere(None);
                if was_live || (is_refused && !was_refused) {
                    ear.report(&error);
                }
            }
            was_refused = is_refused;
            thread::sleep(HEARTBEAT);
            if self.retire_if_alone() {
                return;
            }
        }
    }

    fn retire_if_alone(&self) -> bool {
        let mut audience = self.audience.lock();
        audience.has_thread = !audience.by_channel.is_empty();
        !audience.has_thread
    }

    /// Passes notices on until the connection fails or, with `None`, no one is left.
    fn listen(&self, node: &Node) -> Result<Infallible, Option<Failure>> {
        let mut line = Line {
            subscriber: self,
            connection: node.dial()?,
            channels: HashSet::new(),
        };
        line.ask(redis::cmd("SUBSCRIBE").arg(&self.doorbell))?;
        self.audience.lock().has_changed = true;
        while !self.retire_if_alone() {
            if mem::take(&mut self.audience.lock().has_changed) {
                line.follow(&self.ears())?;
            }
            line.wait()?;
        }
        Err(None)
    }

    fn deliver(&self, message: &Msg) {
        let notice = Notice::decode(message.get_payload_bytes());
        let audience = self.audience.lock();
        let ears = audience.by_channel.get(message.get_channel_name()).cloned();
        drop(audience);
        for ear in ears.iter().flatten() {
            if ear.origin != notice.origin {
                ear.listener.changed_elsewhere(notice.key);
            }
        }
    }
}

/// The subscribed connection.
struct Line<'a> {
    subscriber: &'a Subscriber,
    connection: Connection,
    channels: HashSet<String>,
}

impl Line<'_> {
    /// Subscribes to the channels of `ears`, and to no others.
    fn follow(&mut self, ears: &[Arc<Ear>]) -> Result<(), Failure> {
        let wanted: HashSet<_> = ears.iter().map(|ear| ear.channel.clone()).collect();
        let before = mem::replace(&mut self.channels, wanted.clone());
        for channel in wanted.difference(&before) {
            self.ask(redis::cmd("SUBSCRIBE").arg(channel))?;
        }
        for channel in before.difference(&wanted) {
            self.ask(redis::cmd("UNSUBSCRIBE").arg(channel))?;
        }
        for ear in ears {
            if ear.change_to(Hearing::Live) == Hearing::Lost {
                ear.listener.changed_elsewhere(None);
            }
        }
        Ok(())
    }

    /// Passes on one message or, after a silence, proves that the server still answers.
    fn wait(&mut self) -> Result<(), Failure> {
        self.connection.set_read_timeout(Some(HEARTBEAT))?;
        // Only this wrapper can time out without skipping the next message. Its drop unsubscribes.
        let message = ManuallyDrop::new(self.connection.as_pubsub()).get_message();
        match message {
            Ok(message) => self.subscriber.deliver(&message),
            Err(error) if error.is_timeout() => self.ask(&redis::cmd("PING"))?,
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    fn ask(&mut self, command: &Cmd) -> Result<(), Failure> {
        let connection = &mut self.connection;
        connection.set_read_timeout(Some(self.subscriber.router.timeout()))?;
        connection.send_packed_command(&command.get_packed_command())?;
        while let Some(message) = Msg::from_owned_value(node::accept(node::receive(connection)?)?) {
            self.subscriber.deliver(&message);
        }
        Ok(())
    }
}
