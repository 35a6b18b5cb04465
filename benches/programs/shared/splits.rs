//! The ways to split texts into given pieces: keys that are strings of up to 60 letters.

use crate::library_cached as cached;

const LETTERS: [char; 5] = ['b', 'g', 'r', 'u', 'w'];
const PIECES: [&str; 16] = [
    "b", "g", "r", "u", "w", "br", "gb", "rb", "uw", "wr", "ww", "gu", "bwu", "rgr", "ubg", "wurb",
];

#[cached]
fn splits(text: String) -> u64 {
    if text.is_empty() {
        return 1;
    }
    let rests = PIECES.iter().filter_map(|piece| text.strip_prefix(piece));
    rests.map(|rest| splits(rest.to_owned())).sum()
}

pub fn run() -> u64 {
    let mut state = 1_u64;
    let mut letter = move || {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        LETTERS[(state >> 33) as usize % LETTERS.len()]
    };
    let texts = (0..10_000).map(|_| (0..60).map(|_| letter()).collect());
    texts.map(splits).fold(0, u64::wrapping_add)
}
