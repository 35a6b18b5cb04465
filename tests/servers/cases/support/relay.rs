//! A TCP relay in front of a server, which counts connections and round trips. It can delay or hold requests, lose
//! a reply, or hold what Redis sends to subscribers.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use chi::CacheBuilder;

use super::{Store, builder};

/// While round trips are counted, a reply waits until the client has been silent for this long. Otherwise the server
/// could answer the start of a pipeline before its end has come, which would count as two.
const LATENCY: Duration = Duration::from_millis(25);

pub(crate) struct Relay {
    driver: &'static str,
    /// The store's address, by way of the relay.
    pub(crate) address: String,
    pub(crate) port: u16,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    traffic: Mutex<Traffic>,
    released: Condvar,
}

#[derive(Clone, Default)]
pub(crate) struct Traffic {
    pub(crate) accepted: usize,
    pub(crate) open: usize,
    /// The reads from clients, which is about the number of round trips.
    pub(crate) requests: usize,
    /// The times that a client began to send on a connection that owed it no reply.
    pub(crate) trips: usize,
    /// The most bytes that a client sent in one of them.
    pub(crate) longest_trip: usize,
    pub(crate) lost_replies: usize,
    has_latency: bool,
    /// The time that each byte of a reply takes.
    byte_time: Duration,
    /// The next request that contains this is passed on, and its reply ends the connection.
    doomed: Option<&'static str>,
    /// Requests that contain this wait until it is taken away.
    held: Option<&'static str>,
    are_notices_held: bool,
    is_closed: bool,
}

impl Relay {
    pub(crate) fn new(store: &Store, delay: Duration) -> Self {
        Self::of_server(store, 0, delay)
    }

    /// One whose count of `trips` can be relied on, for the store's server at this place.
    pub(super) fn counting(store: &Store, at: usize) -> Self {
        let relay = Self::of_server(store, at, Duration::ZERO);
        relay.shared.traffic.lock().unwrap().has_latency = true;
        relay
    }

    /// One that passes on no more than so many bytes of replies in a second.
    pub(crate) fn narrow(store: &Store, bytes: u32) -> Self {
        let relay = Self::new(store, Duration::ZERO);
        relay.shared.traffic.lock().unwrap().byte_time = Duration::from_secs(1) / bytes;
        relay
    }

    fn of_server(store: &Store, at: usize, delay: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, target) = (
            listener.local_addr().unwrap().port(),
            store.servers[at].port,
        );
        let shared = Arc::new(Shared::default());
        let relay = Self {
            driver: store.driver,
            address: (store.address).replace(&format!(":{target}"), &format!(":{port}")),
            port,
            shared: Arc::clone(&shared),
        };
        thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                if shared.traffic.lock().unwrap().is_closed {
                    return;
                }
                if let Ok(server) = TcpStream::connect(("127.0.0.1", target)) {
                    let shared = Arc::clone(&shared);
                    thread::spawn(move || shared.carry(&client, &server, delay));
                }
            }
        });
        relay
    }

    pub(crate) fn builder(&self) -> CacheBuilder {
        builder(self.driver, &self.address)
    }

    pub(crate) fn traffic(&self) -> Traffic {
        self.shared.traffic.lock().unwrap().clone()
    }

    /// Holds back the requests that contain `text`, or with `None` lets them all through.
    pub(crate) fn hold(&self, text: Option<&'static str>) {
        self.shared.traffic.lock().unwrap().held = text;
        self.shared.released.notify_all();
    }

    pub(crate) fn lose_reply_to(&self, text: &'static str) {
        self.shared.traffic.lock().unwrap().doomed = Some(text);
    }

    /// Holds back, or lets through, all that Redis sends on connections that have subscribed.
    pub(crate) fn hold_notices(&self, are_held: bool) {
        self.shared.traffic.lock().unwrap().are_notices_held = are_held;
        self.shared.released.notify_all();
    }
}

impl Shared {
    fn carry(&self, client: &TcpStream, server: &TcpStream, delay: Duration) {
        let mut traffic = self.traffic.lock().unwrap();
        (traffic.accepted, traffic.open) = (traffic.accepted + 1, traffic.open + 1);
        let latency = LATENCY * u32::from(traffic.has_latency);
        let byte_time = traffic.byte_time;
        drop(traffic);
        let is_doomed = AtomicBool::new(false);
        // When the client last sent, and how much since the last reply.
        let sent = Mutex::new((Instant::now(), 0));
        let has_subscribed = AtomicBool::new(false);
        let before_reply = |bytes: &[u8]| {
            thread::sleep(byte_time * bytes.len() as u32);
            let left = || latency.checked_sub(sent.lock().unwrap().0.elapsed());
            std::iter::from_fn(left).for_each(thread::sleep);
            sent.lock().unwrap().1 = 0;
            if is_doomed.swap(false, SeqCst) {
                self.traffic.lock().unwrap().lost_replies += 1;
                _ = client.shutdown(Shutdown::Both);
            }
            let is_held = |it: &mut Traffic| it.are_notices_held && has_subscribed.load(SeqCst);
            drop(
                self.released
                    .wait_while(self.traffic.lock().unwrap(), is_held),
            );
        };
        thread::scope(|scope| {
            scope.spawn(|| copy(server, client, before_reply));
            copy(client, server, |bytes| {
                thread::sleep(delay);
                let contains =
                    |text: &str| bytes.windows(text.len()).any(|it| it == text.as_bytes());
                has_subscribed.fetch_or(contains("SUBSCRIBE"), SeqCst);
                let is_held = |traffic: &mut Traffic| traffic.held.is_some_and(contains);
                let (mut sent, mut traffic) = (sent.lock().unwrap(), self.traffic.lock().unwrap());
                traffic.trips += usize::from(sent.1 == 0);
                *sent = (Instant::now(), sent.1 + bytes.len());
                traffic.longest_trip = traffic.longest_trip.max(sent.1);
                drop(sent);
                is_doomed.fetch_or(traffic.doomed.take_if(|it| contains(it)).is_some(), SeqCst);
                self.released.wait_while(traffic, is_held).unwrap().requests += 1;
            });
        });
        self.traffic.lock().unwrap().open -= 1;
    }
}

fn copy(mut from: &TcpStream, mut to: &TcpStream, before_passing: impl Fn(&[u8])) {
    _ = to.set_nodelay(true);
    let mut buffer = vec![0; 1 << 16];
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        before_passing(&buffer[..len]);
        if to.write_all(&buffer[..len]).is_err() {
            break;
        }
    }
    _ = to.shutdown(Shutdown::Write);
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.traffic.lock().unwrap().is_closed = true;
        self.hold(None);
        self.hold_notices(false);
        _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
