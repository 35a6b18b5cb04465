//! Results of 100 MB, whose numbers need all their bits.

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::number;

pub const SIZE: usize = 100 << 20;
const COLUMNS: usize = 768;

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Matrix {
    columns: usize,
    cells: Vec<f32>,
}

fn filled<T>(key: u64, size_of_each: usize, member: fn(&mut Rng) -> T) -> Vec<T> {
    let mut rng = Rng::with_seed(number(key));
    (0..SIZE / size_of_each).map(|_| member(&mut rng)).collect()
}

pub fn bytes(key: u64) -> Vec<u8> {
    super::bytes(key, SIZE)
}

pub fn floats(key: u64) -> Vec<f32> {
    filled(key, 4, Rng::f32)
}

pub fn integers(key: u64) -> Vec<i64> {
    filled(key, 8, |rng| rng.i64(..))
}

pub fn matrix(key: u64) -> Matrix {
    Matrix {
        columns: COLUMNS,
        cells: floats(key),
    }
}

pub fn embeddings(key: u64) -> Vec<Vec<f32>> {
    filled(key, 4 * COLUMNS, |rng| {
        (0..COLUMNS).map(|_| rng.f32()).collect()
    })
}
