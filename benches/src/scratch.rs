//! The run's own folder and Redis server. They are global, because attributes name them.

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

static ROOT: OnceLock<PathBuf> = OnceLock::new();
static REDIS: Mutex<Option<Redis>> = Mutex::new(None);

/// Dropping it stops the server and removes the folder.
pub struct Scratch {
    _root: TempDir,
}

impl Scratch {
    pub fn create() -> Result<Self> {
        let root = TempDir::with_prefix("chi-benches-")?;
        ROOT.get_or_init(|| root.path().to_owned());
        Ok(Self { _root: root })
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Ok(mut redis) = REDIS.lock() {
            *redis = None;
        }
    }
}

/// A folder of this name, made if need be.
pub fn folder(name: &str) -> std::io::Result<PathBuf> {
    let path = ROOT.get().expect("a `Scratch` exists").join(name);
    std::fs::create_dir_all(&path)?;
    Ok(path)
}

/// The server's address. The first call starts it.
pub fn redis_url() -> Result<String> {
    let mut redis = REDIS.lock().expect("starting a server does not panic");
    let port = match &*redis {
        Some(running) => running.port,
        None => redis.insert(Redis::start()?).port,
    };
    Ok(format!("redis://127.0.0.1:{port}"))
}

struct Redis {
    process: Child,
    port: u16,
}

impl Redis {
    fn start() -> Result<Self> {
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?
            .local_addr()?
            .port();
        let process = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--port", &port.to_string()])
            .args(["--save", "", "--appendonly", "no"])
            .current_dir(folder("redis")?)
            .stdout(Stdio::null())
            .spawn()
            .context("cannot start `redis-server`; install it, or filter the Redis cases out")?;
        let mut redis = Self { process, port };
        let deadline = Instant::now() + Duration::from_secs(10);
        while TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_err() {
            if let Some(status) = redis.process.try_wait()? {
                bail!("`redis-server` stopped with {status}");
            }
            ensure!(Instant::now() < deadline, "`redis-server` does not listen");
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(redis)
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
