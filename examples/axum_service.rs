//! A web service whose slow handler is cached on disk, behind an L1 in memory.
//!
//! It makes a few requests to itself and exits. With `--serve` it keeps serving.

use std::net::SocketAddr;
use std::time::Instant;

use axum::Router;
use axum::extract::Path;
use axum::http::StatusCode;
use axum::routing::get;
use chi::cached;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const LARGEST: u32 = 10_000_000;

chi::config! {
    namespace "primes" {
        driver = "file",
        l1_cache { driver = "memory", max_size = "1 MB" },
        expires_in = "10 min",
    }
}

/// `GET /primes/{limit}`. Requests for one limit share a computation, and errors are not stored.
#[cached(ns = "primes", key = limit, controls)]
async fn primes(Path(limit): Path<u32>) -> Result<String, StatusCode> {
    if limit > LARGEST {
        return Err(StatusCode::BAD_REQUEST);
    }
    let count = tokio::task::spawn_blocking(move || count_primes(limit)).await;
    let count = count.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(format!("{count} primes below {limit}"))
}

/// `DELETE /primes/{limit}`
async fn forget(limit: Path<u32>) -> Result<&'static str, StatusCode> {
    primes_invalidate(limit)
        .await
        .map(|()| "forgotten")
        .map_err(|_| StatusCode::SERVICE_UNAVAILABLE)
}

fn count_primes(limit: u32) -> usize {
    (2..limit)
        .filter(|n| (2..=n.isqrt()).all(|factor| n % factor != 0))
        .count()
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    chi::check()?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let app = Router::new().route("/primes/{limit}", get(primes).delete(forget));
    let server = tokio::spawn(axum::serve(listener, app).into_future());
    println!("listening on http://{address}");

    let ask = |method| request(address, method, "/primes/200000");
    ask("DELETE").await?;
    println!("three requests at once share one computation:");
    tokio::try_join!(ask("GET"), ask("GET"), ask("GET"))?;
    println!("the next is served from memory:");
    ask("GET").await?;
    println!("without the L1, as after a restart, from disk:");
    if let Some(l1) = primes_cache().l1_cache() {
        l1.clear()?;
    }
    ask("GET").await?;
    let stats = primes_cache().stats();
    println!("hits: {}, computations: {}", stats.hits, stats.computations);

    if std::env::args().any(|argument| argument == "--serve") {
        server.await??;
    }
    Ok(())
}

async fn request(address: SocketAddr, method: &str, path: &str) -> std::io::Result<()> {
    let (start, mut response) = (Instant::now(), String::new());
    let mut stream = TcpStream::connect(address).await?;
    stream
        .write_all(format!("{method} {path} HTTP/1.0\r\n\r\n").as_bytes())
        .await?;
    stream.read_to_string(&mut response).await?;
    let body = response.lines().last().unwrap_or_default();
    println!("  {method} {path}: {body} ({:.1?})", start.elapsed());
    Ok(())
}
