//! The space for records: cells, a bitmap of the taken ones, and chains of runs.
//!
//! A run is a row of adjacent cells. Its first word holds its length and the first cell of the
//! next run; the other words hold data. A record's runs, in order, are one stream of words.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use smallvec::SmallVec;

use super::{Broken, Bucket, FIRST_FREE};
use crate::base::arrays;

pub(super) const CELL_WORDS: usize = 8;
pub(super) type Cell = [AtomicU64; CELL_WORDS];
pub(super) type Runs = SmallVec<[Range<usize>; 16]>;

/// The cells that will hold `words` of data, however scattered they are.
pub(super) fn worst_case(words: usize) -> u64 {
    words.div_ceil(CELL_WORDS - 1) as u64
}

/// The cells of one run that holds `words` of data.
fn best_case(words: usize) -> usize {
    (words + 1).div_ceil(CELL_WORDS)
}

/// The run that starts at cell `start`, and the start of the next.
#[inline]
fn run_at(cells: &[Cell], start: usize) -> Result<(Range<usize>, usize), Broken> {
    let word = cells.get(start).ok_or(Broken)?[0].load(Relaxed) as usize;
    let run = start..start + (word & 0xffff_ffff);
    if run.is_empty() || run.end > cells.len() {
        return Err(Broken);
    }
    Ok((run, word >> 32))
}

/// The runs of the chain at `start`, which holds `words` of data.
pub(super) fn runs_of(cells: &[Cell], mut start: usize, mut words: usize) -> Result<Runs, Broken> {
    let mut runs = Runs::new();
    while words > 0 {
        let (run, next) = run_at(cells, start)?;
        if run.len() > best_case(words) {
            return Err(Broken);
        }
        words = words.saturating_sub(run.len() * CELL_WORDS - 1);
        runs.push(run);
        start = next;
    }
    Ok(runs)
}

/// A position in a chain. Bytes are padded with zeros to whole words.
#[derive(Clone, Copy)]
pub(super) struct Stream<'a> {
    cells: &'a [Cell],
    rest_of_run: &'a [AtomicU64],
    next_run: usize,
}

impl<'a> Stream<'a> {
    #[inline]
    pub(super) fn new(cells: &'a [Cell], start: usize) -> Self {
        Self {
            cells,
            rest_of_run: &[],
            next_run: start,
        }
    }

    /// The next words: at least one, and at most `limit`.
    #[inline]
    pub(super) fn take(&mut self, limit: usize) -> Result<&'a [AtomicU64], Broken> {
        if self.rest_of_run.is_empty() {
            let (run, next) = run_at(self.cells, self.next_run)?;
            self.rest_of_run = &self.cells[run].as_flattened()[1..];
            self.next_run = next;
        }
        let (taken, rest) = self.rest_of_run.split_at(limit.min(self.rest_of_run.len()));
        self.rest_of_run = rest;
        Ok(taken)
    }

    #[inline]
    pub(super) fn skip(&mut self, bytes: usize) -> Result<(), Broken> {
        let mut words = bytes.div_ceil(8);
        while words > 0 {
            words -= self.take(words)?.len();
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn read(&mut self, len: usize) -> Result<Vec<u8>, Broken> {
        let load = |word: &AtomicU64| word.load(Relaxed).to_ne_bytes();
        let mut chunks: Vec<[u8; 8]> = Vec::with_capacity(len.div_ceil(8));
        while chunks.len() * 8 < len {
            let words = self.take(len.div_ceil(8) - chunks.len())?;
            // A loop of atomic loads is unrolled only if its length is fixed.
            let (rows, rest) = arrays::<_, { 2 * CELL_WORDS }>(words);
            for row in rows {
                chunks.extend(row.iter().map(load));
            }
            chunks.extend(rest.iter().map(load));
        }
        let mut bytes = chunks.into_flattened();
        bytes.truncate(len);
        Ok(bytes)
    }

    #[inline(always)]
    pub(super) fn starts_with(&mut self, bytes: &[u8]) -> Result<bool, Broken> {
        let mut is_equal = true;
        self.pair(bytes, |word, expected| {
            is_equal &= word.load(Relaxed) == expected
        })?;
        Ok(is_equal)
    }

    pub(super) fn write(&mut self, bytes: &[u8]) -> Result<(), Broken> {
        self.pair(bytes, |word, value| word.store(value, Relaxed))
    }

    /// Shows `visit` each of the next words, with the part of `bytes` that belongs in it.
    #[inline]
    fn pair(&mut self, bytes: &[u8], mut visit: impl FnMut(&AtomicU64, u64)) -> Result<(), Broken> {
        let (mut chunks, tail) = arrays(bytes);
        while !chunks.is_empty() {
            let words = self.take(chunks.len())?;
            for (word, chunk) in words.iter().zip(chunks) {
                visit(word, u64::from_ne_bytes(*chunk));
            }
            chunks = &chunks[words.len()..];
        }
        if !tail.is_empty() {
            // Built in a register: a word loaded from bytes just stored one by one would stall.
            let padded = (tail.iter().rev()).fold(0, |word, &byte| word << 8 | u64::from(byte));
            visit(&self.take(1)?[0], padded.to_le());
        }
        Ok(())
    }
}

impl<'a> Bucket<'a> {
    /// Takes the first free cells, enough for `words` of data, and chains them.
    pub(super) fn allocate(&self, mut words: usize) -> Result<Runs, Broken> {
        let mut runs = Runs::new();
        let mut from = (self.words[FIRST_FREE].load(Relaxed) as usize).saturating_mul(64);
        while words > 0 {
            let start = self
                .first_with(false, from..self.cells.len())
                .ok_or(Broken)?;
            let limit = self.cells.len().min(start + best_case(words));
            from = self.first_with(true, start + 1..limit).unwrap_or(limit);
            words = words.saturating_sub((from - start) * CELL_WORDS - 1);
            runs.push(start..from);
        }
        self.words[FIRST_FREE].store(from as u64 / 64, Relaxed);
        let mut next = 0;
        for run in runs.iter().rev() {
            self.mark(run, true)?;
            self.cells[run.start][0].store((next << 32 | run.len()) as u64, Relaxed);
            next = run.start;
        }
        Ok(runs)
    }

    pub(super) fn free(&self, run: &Range<usize>) -> Result<(), Broken> {
        let first_free = self.words[FIRST_FREE]
            .load(Relaxed)
            .min(run.start as u64 / 64);
        self.words[FIRST_FREE].store(first_free, Relaxed);
        self.mark(run, false)
    }

    pub(super) fn free_all(&self) {
        self.bitmap().iter().for_each(|word| word.store(0, Relaxed));
        self.words[FIRST_FREE].store(0, Relaxed);
    }

    /// Marks cells as taken or free. They must all have been the other.
    pub(super) fn mark(&self, run: &Range<usize>, is_taken: bool) -> Result<(), Broken> {
        if self.first_with(is_taken, run.clone()).is_some() {
            return Err(Broken);
        }
        let mut cell = run.start;
        while cell < run.end {
            let count = (64 - cell % 64).min(run.end - cell);
            let bits = u64::MAX >> (64 - count) << (cell % 64);
            let word = &self.bitmap()[cell / 64];
            word.store(word.load(Relaxed) ^ bits, Relaxed);
            cell += count;
        }
        Ok(())
    }

    /// The first of these cells that is taken, or the first that is free.
    pub(super) fn first_with(&self, is_taken: bool, cells: Range<usize>) -> Option<usize> {
        let (bitmap, flip) = (self.bitmap(), if is_taken { 0 } else { u64::MAX });
        let mut cell = cells.start;
        while cell < cells.end {
            let matches = (bitmap[cell / 64].load(Relaxed) ^ flip) >> (cell % 64);
            if matches != 0 {
                return Some(cell + matches.trailing_zeros() as usize).filter(|&at| at < cells.end);
            }
            cell += 64 - cell % 64;
        }
        None
    }

    fn bitmap(&self) -> &'a [AtomicU64] {
        &self.words[self.layout.bitmap.clone()]
    }
}
