//! Embeds the paragraphs of a folder, and pays for each only once.
//!
//! `cargo run --example embeddings [FOLDER]` reads the `.md` and `.txt` files there, by default those of chi's manual.
//! The first run sends every paragraph, and the second none. Edit a file, and only its changed paragraphs are sent.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, io};

use chi::cached;

const QUESTION: &str = "how long does a caller wait for another caller";

/// Each text is an entry of its own. The body is given those that have none, at most 96 at a time.
#[cached(
    batch(texts),
    batch_size = 96,
    skip(service),
    driver = "file",
    max_size = "100 MB"
)]
fn embed(service: &Service, dimensions: usize, texts: &[String]) -> Vec<Vec<f32>> {
    service.request(dimensions, texts)
}

/// Stands in for a paid API: it is slow, and counts what it is asked.
#[derive(Default)]
struct Service {
    requests: AtomicUsize,
    texts: AtomicUsize,
}

impl Service {
    fn request(&self, dimensions: usize, texts: &[String]) -> Vec<Vec<f32>> {
        std::thread::sleep(Duration::from_millis(200));
        self.requests.fetch_add(1, Relaxed);
        self.texts.fetch_add(texts.len(), Relaxed);
        let vector = |text: &String| {
            let mut counts = vec![0.0; dimensions];
            for word in text
                .to_lowercase()
                .split(|it: char| !it.is_alphabetic())
                .filter(|it| it.len() > 3)
            {
                let hash = word
                    .bytes()
                    .fold(0_usize, |hash, it| hash.wrapping_mul(31) ^ usize::from(it));
                counts[hash % dimensions] += 1.0;
            }
            let length = dot(&counts, &counts).sqrt().max(1.0);
            counts.iter().map(|count| count / length).collect()
        };
        texts.iter().map(vector).collect()
    }
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn paragraphs_in(folder: &Path) -> io::Result<Vec<String>> {
    let mut paragraphs = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_file() && path.extension().is_some_and(|it| it == "md" || it == "txt") {
            let text = String::from_utf8_lossy(&fs::read(path)?).replace('\r', "");
            let all = text
                .split("\n\n")
                .map(str::trim)
                .filter(|it| !it.is_empty());
            paragraphs.extend(all.map(str::to_owned));
        }
    }
    Ok(paragraphs)
}

fn main() -> ExitCode {
    let manual = || Path::new(env!("CARGO_MANIFEST_DIR")).join("docs");
    let folder = std::env::args_os()
        .nth(1)
        .map_or_else(manual, PathBuf::from);
    let mut texts = match paragraphs_in(&folder) {
        Ok(paragraphs) => paragraphs,
        Err(error) => {
            eprintln!("cannot read {folder:?}: {error}");
            return ExitCode::FAILURE;
        }
    };
    texts.push(QUESTION.to_owned());

    let (service, start) = (Service::default(), Instant::now());
    let vectors = embed(&service, 1024, &texts);
    let took = start.elapsed();

    if let [paragraphs @ .., question] = &vectors[..] {
        let likeness = paragraphs.iter().map(|it| dot(it, question));
        if let Some((_, nearest)) = likeness.zip(&texts).max_by(|a, b| a.0.total_cmp(&b.0)) {
            println!("Nearest to {QUESTION:?}:\n{nearest:?}\n");
        }
    }
    let (sent, requests) = (service.texts.into_inner(), service.requests.into_inner());
    println!(
        "{} texts in {took:.1?}: sent {sent}, requests {requests}",
        texts.len()
    );
    ExitCode::SUCCESS
}
