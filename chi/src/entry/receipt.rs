//! What a stored entry notes of its computation, in few enough bits to need no room of its own.

use std::time::Duration;

/// How long the computation took, and a short digest of what its attribute declared: its `tags`, and the states of its
/// watched paths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Receipt(u64);

// From the lowest bit up: a number of microseconds, the power of ten that it is multiplied by, and the digest.
const DIGIT_BITS: u32 = 20;
const POWER_BITS: u32 = 3;
const DIGEST_BITS: u32 = 22;
const BITS: u32 = DIGIT_BITS + POWER_BITS + DIGEST_BITS;
/// Above those bits in a header's field of six bytes. No time and no count that could be reached starts so.
const PREFIX: u64 = 0b110;

impl Receipt {
    pub(crate) const NONE: Self = Self(0);

    /// Keeps six digits of the time.
    pub(crate) fn new(took: Duration, declared: Option<u64>) -> Self {
        let (mut digits, mut power) = (took.as_micros(), 0);
        while digits > low(DIGIT_BITS).into() && power < low(POWER_BITS) {
            (digits, power) = (digits / 10, power + 1);
        }
        let digits = digits.min(low(DIGIT_BITS).into()) as u64;
        Self(digits | (power | declared.map_or(0, shorten) << POWER_BITS) << DIGIT_BITS)
    }

    pub(crate) fn took(self) -> Option<Duration> {
        self.took_nanos().map(Duration::from_nanos)
    }

    #[inline]
    pub(crate) fn took_nanos(self) -> Option<u64> {
        let power = (self.0 >> DIGIT_BITS & low(POWER_BITS)) as u32;
        Some((self.0 & low(DIGIT_BITS)) * 10u64.pow(power) * 1000).filter(|&it| it > 0)
    }

    /// With `None`, whether it declared nothing.
    pub(crate) fn has_declared(self, declared: Option<u64>) -> bool {
        self.0 >> (DIGIT_BITS + POWER_BITS) == declared.map_or(0, shorten)
    }

    pub(super) fn to_field(self) -> Option<u64> {
        (self != Self::NONE).then_some(PREFIX << BITS | self.0)
    }

    #[inline]
    pub(super) fn from_field(field: u64) -> Option<Self> {
        (field >> BITS == PREFIX).then_some(Self(field & low(BITS)))
    }
}

const fn low(bits: u32) -> u64 {
    (1 << bits) - 1
}

fn shorten(digest: u64) -> u64 {
    (digest & low(DIGEST_BITS)).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn six_digits_of_any_time_survive_beside_the_digest() {
        for (micros, kept) in [
            (1, 1),
            (999_999, 999_999),
            (3_600_000_000, 3_600_000_000),
            (123_456_789, 123_456_000),
            (u64::MAX, 10_485_750_000_000),
        ] {
            let field = Receipt::new(Duration::from_micros(micros), Some(u64::MAX)).to_field();
            let read = Receipt::from_field(field.unwrap()).unwrap();
            assert_eq!(read.took(), Some(Duration::from_micros(kept)));
            assert!(read.has_declared(Some(u64::MAX)));
            assert!(!read.has_declared(Some(7)) && !read.has_declared(None));
        }
    }
}
