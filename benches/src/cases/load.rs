//! Redis under load: many tasks on a server that is far away, and many threads on one key.

use std::hint::black_box;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::{OnceLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use redis::AsyncCommands;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use crate::race::{Batch, Case, Entrant, HOT_KEYS, time};
use crate::scratch::redis_url;
use crate::work::text;

pub const CASES: &[Case] = &[
    Case {
        name: "redis/tasks",
        title: "`redis` hit, 1,000 tasks, 2 ms away",
        is_main: false,
        entrants: many_tasks,
    },
    Case {
        name: "redis/idle",
        title: "`redis` hit with `expires_idle`, 32 threads on one key",
        is_main: false,
        entrants: one_idle_key,
    },
];

const TASKS: u64 = 1000;
const THREADS: u64 = 32;
const DISTANCE: Duration = Duration::from_millis(2);

static FAR_URL: OnceLock<String> = OnceLock::new();

fn many_tasks() -> Result<Vec<Entrant>> {
    #[chi::cached(driver = "redis", url = FAR_URL.wait(), expires_in = "1 hour")]
    async fn ours(key: u64) -> String {
        text(key)
    }
    let port = start_relay(redis_url()?.trim_start_matches("redis://").to_owned())?;
    let url = FAR_URL.get_or_init(|| format!("redis://127.0.0.1:{port}"));

    let their_runtime = runtime()?;
    let client = redis::Client::open(&**url)?;
    let mut connection = their_runtime.block_on(client.get_multiplexed_async_connection())?;
    let entries: Vec<_> = (0..HOT_KEYS).map(|key| (key, text(key))).collect();
    their_runtime.block_on(connection.mset::<_, _, ()>(&entries))?;
    let theirs = move |key: u64| {
        let mut connection = connection.clone();
        async move { connection.get(key).await.expect("Redis works") }
    };
    Ok(vec![
        by_tasks("chi", runtime()?, ours)?,
        by_tasks("`redis`'s multiplexed `GET`", their_runtime, theirs)?,
    ])
}

fn one_idle_key() -> Result<Vec<Entrant>> {
    #[chi::cached(driver = "redis", url = redis_url()?, expires_idle = "1 min")]
    fn idle(key: u64) -> String {
        text(key)
    }
    #[chi::cached(driver = "redis", url = redis_url()?, expires_in = "1 hour")]
    fn fixed(key: u64) -> String {
        text(key)
    }
    Ok(vec![
        by_threads("chi", idle)?,
        by_threads("chi with `expires_in`", fixed)?,
    ])
}

fn runtime() -> io::Result<Runtime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
}

/// Has `callers` make a batch's calls between them, and enough more that starting them is lost in
/// the noise. The time is that of the batch's share.
fn shared_among(
    name: &'static str,
    callers: u64,
    least_each: u64,
    run: impl Fn(Batch) + 'static,
) -> Entrant {
    Entrant::hitting(name, move |batch| {
        let calls = batch.calls.div_ceil(callers).max(least_each);
        let took = time(|| run(Batch { calls, ..batch }));
        took.mul_f64(batch.calls as f64 / (calls * callers) as f64)
    })
}

fn by_tasks<F: Future<Output = String> + Send + 'static>(
    name: &'static str,
    runtime: Runtime,
    call: impl Fn(u64) -> F + Clone + Send + 'static,
) -> Result<Entrant> {
    for _computed_and_stored in 0..2 {
        let check = |key| {
            let value = call(key);
            async move { value.await == text(key) }
        };
        let checks = async {
            JoinSet::from_iter((0..HOT_KEYS).map(check))
                .join_all()
                .await
        };
        ensure!(
            !runtime.block_on(checks).contains(&false),
            "{name} gave a wrong value"
        );
    }
    Ok(shared_among(name, TASKS, 20, move |batch| {
        let task = |number| {
            let (call, seed) = (call.clone(), batch.seed * TASKS + number);
            async move {
                for key in (Batch { seed, ..batch }).keys(HOT_KEYS) {
                    black_box(call(key).await);
                }
            }
        };
        runtime.block_on(async { JoinSet::from_iter((0..TASKS).map(task)).join_all().await });
    }))
}

fn by_threads(name: &'static str, call: fn(u64) -> String) -> Result<Entrant> {
    ensure!(
        [call(0), call(0)] == [text(0), text(0)],
        "{name} gave a wrong value"
    );
    Ok(shared_among(name, THREADS, 100, move |batch| {
        thread::scope(|scope| {
            for _ in 0..THREADS {
                scope.spawn(|| (0..batch.calls).for_each(|_| drop(black_box(call(0)))));
            }
        });
    }))
}

/// The port of a relay to `server` that makes each request late, and limits no rate.
fn start_relay(server: String) -> io::Result<u16> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let port = listener.local_addr()?.port();
    thread::spawn(move || {
        for client in listener.incoming().map_while(io::Result::ok) {
            let server = server.clone();
            thread::spawn(move || relay(&client, &TcpStream::connect(server)?));
        }
    });
    Ok(port)
}

fn relay(mut client: &TcpStream, mut server: &TcpStream) -> io::Result<()> {
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (sender, on_the_way) = mpsc::channel::<(Instant, Vec<u8>)>();
    thread::scope(move |scope| {
        scope.spawn(move || {
            let mut replies = io::BufReader::with_capacity(1 << 18, server);
            io::copy(&mut replies, &mut client)
        });
        scope.spawn(move || {
            for (due, bytes) in on_the_way {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                server.write_all(&bytes)?;
            }
            server.shutdown(Shutdown::Both)
        });
        let mut buffer = vec![0; 1 << 16];
        while let len @ 1.. = client.read(&mut buffer)? {
            _ = sender.send((Instant::now() + DISTANCE, buffer[..len].to_vec()));
        }
        Ok(())
    })
}
