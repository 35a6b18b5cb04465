//! Recursion: each number is computed once, where the plain function would need centuries.

#[chi::cached(ns = "fib")]
fn fib(n: u32) -> u64 {
    if n < 2 {
        n.into()
    } else {
        fib(n - 1) + fib(n - 2)
    }
}

fn main() -> chi::Result<()> {
    println!("fib(90) = {}", fib(90));
    let stats = chi::cache("fib")?.stats();
    println!("{} computations, {} hits", stats.computations, stats.hits);
    Ok(())
}
