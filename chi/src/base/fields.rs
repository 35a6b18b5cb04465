//! The fields of stored bytes, which may be anything.

/// The bytes that are left. Numbers are little-endian.
pub(crate) struct Fields<'a>(pub(crate) &'a [u8]);

impl<'a> Fields<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (first, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*first)
    }

    pub(crate) fn byte(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub(crate) fn number(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// Bytes that follow their length.
    pub(crate) fn bytes(&mut self) -> Option<&'a [u8]> {
        let len = self.array().map(u32::from_le_bytes)?;
        let (bytes, rest) = self.0.split_at_checked(usize::try_from(len).ok()?)?;
        self.0 = rest;
        Some(bytes)
    }

    /// Pairs of numbers that follow their count.
    pub(crate) fn pairs(&mut self) -> Option<Vec<(u64, u64)>> {
        (0..self.number()?)
            .map(|_| Some((self.number()?, self.number()?)))
            .collect()
    }

    /// All that is left, as numbers.
    pub(crate) fn numbers(self) -> Option<Vec<u64>> {
        let numbers = self
            .0
            .chunks(8)
            .map(|it| it.try_into().ok().map(u64::from_le_bytes));
        numbers.collect()
    }

    /// All that is left, as pairs of numbers.
    pub(crate) fn into_pairs(self) -> Option<Vec<(u64, u64)>> {
        let pair = |mut it: Self| Some((it.number()?, it.number()?));
        self.0.chunks(16).map(Self).map(pair).collect()
    }
}

pub(crate) fn from_numbers(numbers: impl IntoIterator<Item = u64>) -> Vec<u8> {
    numbers.into_iter().flat_map(u64::to_le_bytes).collect()
}

/// The pairs, without their count.
pub(crate) fn from_pairs(pairs: &[(u64, u64)]) -> Vec<u8> {
    from_numbers(pairs.iter().flat_map(|&(first, second)| [first, second]))
}
