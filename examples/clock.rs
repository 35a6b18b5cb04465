//! A manual clock moves only when told to.

fn main() {
    let clock = chi::ManualClock::new();
    clock.advance(std::time::Duration::from_secs(60));
    println!("{:?}", clock.now());
}
