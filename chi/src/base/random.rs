//! Chance, from a generator of chi's own. To draw from the thread's would change what a program
//! that has seeded it draws next.

use std::cell::Cell;

use fastrand::Rng;

use super::platform::unique_number;

thread_local! {
    static STATE: Cell<Option<u64>> = const { Cell::new(None) };
}

#[inline]
pub(crate) fn draw<T>(draw: impl FnOnce(&mut Rng) -> T) -> T {
    let mut generator = Rng::with_seed(STATE.get().unwrap_or_else(unique_number));
    let drawn = draw(&mut generator);
    STATE.set(Some(generator.get_seed()));
    drawn
}
