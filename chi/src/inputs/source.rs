//! What an entry keeps of the source that its function could reach.

/// The most that an entry spends on being able to name an edited item.
const MOST_BYTES: usize = 1024;
const BITS_PER_ITEM: usize = 16;

pub(crate) struct SourceDigest {
    /// Of all the items. This alone decides whether the entry is a hit.
    pub(crate) whole: u64,
    /// A Bloom filter of the items' hashes. An item that it lacks has been edited or added since.
    pub(super) filter: Box<[u8]>,
}

impl SourceDigest {
    pub(crate) fn new(whole: u64, items: impl ExactSizeIterator<Item = u64>) -> Self {
        let len = (items.len() * BITS_PER_ITEM / 8).clamp(16, MOST_BYTES);
        let mut filter = vec![0; len].into_boxed_slice();
        for (byte, bit) in items.flat_map(|item| places(item, len)) {
            filter[byte] |= bit;
        }
        Self { whole, filter }
    }

    /// Whether the item with this hash was surely not among them.
    pub(crate) fn lacks(&self, item: u64) -> bool {
        let is_clear = |(byte, bit)| self.filter.get(byte).is_some_and(|it: &u8| it & bit == 0);
        places(item, self.filter.len().max(1)).any(is_clear)
    }
}

/// The four bits that stand for an item in a filter of `len` bytes.
fn places(item: u64, len: usize) -> impl Iterator<Item = (usize, u8)> {
    let places = (0..4).map(move |part| usize::from((item >> (16 * part)) as u16) % (8 * len));
    places.map(|place| (place / 8, 1 << (place % 8)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_unchanged_item_is_named_and_nearly_every_changed_one_is() {
        let mut random = fastrand::Rng::with_seed(1);
        for (count, least_named) in [(1, 990), (50, 990), (500, 990), (2000, 800)] {
            let items = Vec::from_iter((0..count).map(|_| random.u64(..)));
            let digest = SourceDigest::new(0, items.iter().copied());
            assert!(!items.iter().any(|&it| digest.lacks(it)));
            let named = (0..1000).filter(|_| digest.lacks(random.u64(..))).count();
            assert!(named >= least_named, "{named} among {count}");
        }
    }
}
