//! One fact about each slot, which takes no room for as long as all slots agree on it.

use super::Slot;

pub(super) struct Column<T> {
    /// It ends at the last slot that has differed from `common`.
    rows: Vec<T>,
    /// The first value that was set.
    common: Option<T>,
}

impl<T: Copy + PartialEq> Column<T> {
    pub(super) fn new() -> Self {
        Self {
            rows: Vec::new(),
            common: None,
        }
    }

    /// The value, if all slots agree on it.
    pub(super) fn uniform(&self) -> Option<T> {
        self.common.filter(|_| self.rows.is_empty())
    }

    /// The value of a slot that has been set.
    #[inline(always)]
    pub(super) fn get(&self, slot: Slot) -> T {
        match self.rows.get(slot as usize) {
            Some(value) => *value,
            None => self.common.expect("a slot is set before it is read"),
        }
    }

    #[inline(always)]
    pub(super) fn set(&mut self, slot: Slot, value: T) {
        match self.rows.get_mut(slot as usize) {
            Some(row) => *row = value,
            None if self.common == Some(value) => {}
            None => self.extend(slot, value),
        }
    }

    #[inline(never)]
    fn extend(&mut self, slot: Slot, value: T) {
        let common = *self.common.get_or_insert(value);
        if value != common {
            self.rows.resize(slot as usize, common);
            self.rows.push(value);
        }
    }
}
