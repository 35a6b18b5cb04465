//! The best load for a knapsack: a large table whose values are a struct of the program's own.

use crate::library_cached as cached;

const ITEMS: u32 = 400;
const CAPACITY: u32 = 3000;

/// Not `Copy`, as most structs are not, so a library can only clone it.
#[derive(Clone, Default)]
struct Load {
    value: u64,
    weight: u32,
    count: u32,
}

/// The weight and the value of an item, each from 1 to 64.
fn item(index: u32) -> (u32, u64) {
    let bits = u64::from(index + 1).pow(2);
    let bits = bits.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (1 + (bits >> 58) as u32, 1 + (bits >> 32) % 64)
}

/// The most valuable choice among the first `items` that weighs no more than `room`.
#[cached]
fn best(items: u32, room: u32) -> Load {
    let Some(last) = items.checked_sub(1) else {
        return Load::default();
    };
    let (weight, value) = item(last);
    let without = best(last, room);
    if weight > room {
        return without;
    }
    let rest = best(last, room - weight);
    if rest.value + value <= without.value {
        return without;
    }
    Load {
        value: rest.value + value,
        weight: rest.weight + weight,
        count: rest.count + 1,
    }
}

pub fn run() -> u64 {
    let load = best(ITEMS, CAPACITY);
    // Each field has digits of its own in the answer.
    (load.value * 10_000 + u64::from(load.weight)) * 1000 + u64::from(load.count)
}
