//! A web service that answers at once while its backend is slow or down. Its handler is cached on
//! disk, behind an L1 in memory.
//!
//! It makes a few requests to itself and exits. With `--serve` it keeps serving.

use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::Path;
use axum::http::StatusCode;
use axum::routing::get;
use chi::cached;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;

const LIFETIME: Duration = Duration::from_millis(400);

chi::config! {
    namespace "prices" {
        driver = "file",
        l1_cache { driver = "memory", max_size = "1 MB" },
        expires_in = LIFETIME,
    }
}

/// `GET /prices/{item}`. Once a price has expired it is still served, while one refresh asks the
/// backend. If that fails, the backend is left alone for a while.
#[cached(ns = "prices", key = item, stale_while_revalidate = "1 hour", retry_after = "10 s", controls)]
async fn price(Path(item): Path<String>) -> Result<String, StatusCode> {
    let Backend { delay, cents } = *BACKEND.lock().unwrap();
    sleep(delay).await;
    let cents = cents.ok_or(StatusCode::BAD_GATEWAY)?;
    Ok(format!("{item} costs {cents} cents"))
}

/// `DELETE /prices/{item}`
async fn forget(item: Path<String>) -> Result<&'static str, StatusCode> {
    price_invalidate(item)
        .await
        .map(|()| "forgotten")
        .map_err(|_| StatusCode::SERVICE_UNAVAILABLE)
}

/// Stands in for another service.
#[derive(Clone, Copy)]
struct Backend {
    delay: Duration,
    /// `None` while it is down.
    cents: Option<u32>,
}

const QUICK: Duration = Duration::from_millis(50);
const SLOW: Duration = Duration::from_secs(1);

static BACKEND: Mutex<Backend> = Mutex::new(Backend {
    delay: QUICK,
    cents: Some(250),
});

fn set_backend(delay: Duration, cents: Option<u32>) {
    *BACKEND.lock().unwrap() = Backend { delay, cents };
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    chi::check()?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let app = Router::new().route("/prices/{item}", get(price).delete(forget));
    let server = tokio::spawn(axum::serve(listener, app).into_future());
    println!("listening on http://{address}");

    let ask = |method| request(address, method, "/prices/tea");
    ask("DELETE").await?;
    println!("three requests at once share one call of the backend:");
    tokio::try_join!(ask("GET"), ask("GET"), ask("GET"))?;

    println!("the price has expired, and the backend takes {SLOW:?}:");
    set_backend(SLOW, Some(275));
    sleep(LIFETIME).await;
    ask("GET").await?;
    println!("the refresh has brought the new price:");
    sleep(SLOW + QUICK * 2).await;
    ask("GET").await?;

    println!("that has expired too, and the backend is down:");
    set_backend(QUICK, None);
    for _ in 0..3 {
        sleep(LIFETIME).await;
        ask("GET").await?;
    }
    let stats = price_cache().stats();
    println!(
        "old values served: {}, calls of the backend: {}",
        stats.stale_hits, stats.computations
    );

    if std::env::args().any(|argument| argument == "--serve") {
        set_backend(SLOW, Some(300));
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
