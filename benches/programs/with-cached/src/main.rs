//! A program of one cached function, whose clean build is timed.

#[cached::cached]
fn fib(n: u64) -> u64 {
    if n < 2 { n } else { fib(n - 1) + fib(n - 2) }
}

fn main() {
    println!("{}", fib(90));
}
