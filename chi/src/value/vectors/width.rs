//! How many bytes a vector's numbers take in a store, and the loops that narrow and widen them.

use super::Vector;
use crate::base::arrays;

/// Evaluates `$work` with the constant `$WIDTH` set to `$width`, which is that of a number.
macro_rules! with_width {
    ($WIDTH:ident = $width:expr, $work:expr) => {
        with_width!(@ $WIDTH = $width, $work, 1 => 1, 2 => 2, 4 => 4, 8 => 8, _ => 16)
    };
    (@ $WIDTH:ident = $width:expr, $work:expr, $($case:pat => $value:literal),*) => {
        match $width {
            $($case => {
                const $WIDTH: usize = $value;
                $work
            })*
        }
    };
}

impl Vector<'_> {
    /// The least width that holds every number.
    pub(super) fn width(self) -> usize {
        let number = self.member.number;
        match number.is_float() || number.size() == 1 {
            true => number.size(),
            false => with_width!(WIDTH = number.size(), self.integer_width::<WIDTH>()),
        }
    }

    fn integer_width<const WIDTH: usize>(self) -> usize {
        let is_signed = self.member.number.is_signed();
        let numbers = self.parts.iter().flat_map(|it| arrays::<u8, WIDTH>(it).0);
        let all_bits = numbers.fold(0, |all, number| {
            let bits = load(number, false);
            // A signed number needs its highest bit that differs from the one below.
            all | if is_signed { bits ^ bits << 1 } else { bits }
        });
        let all_bits = all_bits << (128 - 8 * WIDTH);
        let bytes = WIDTH.saturating_sub(all_bits.leading_zeros() as usize / 8);
        bytes.next_power_of_two()
    }
}

/// The bits of a little-endian number of up to 16 bytes, with its sign extended.
#[inline(always)]
fn load(bytes: &[u8], is_signed: bool) -> u128 {
    let mut wide = [0; 16];
    wide[..bytes.len()].copy_from_slice(bytes);
    let (bits, unused) = (u128::from_le_bytes(wide), 128 - 8 * bytes.len());
    match is_signed {
        true => ((bits << unused) as i128 >> unused) as u128,
        false => bits,
    }
}

/// Copies numbers of one width to the places of another.
pub(super) fn resize(from: (&[u8], usize), to: (&mut [u8], usize), is_signed: bool) {
    fn each<const FROM: usize, const TO: usize>(from: &[u8], to: &mut [u8], is_signed: bool) {
        for (from, to) in arrays::<u8, FROM>(from)
            .0
            .iter()
            .zip(to.chunks_exact_mut(TO))
        {
            to.copy_from_slice(&load(from, is_signed && FROM < TO).to_le_bytes()[..TO]);
        }
    }
    with_width!(
        FROM = from.1,
        with_width!(TO = to.1, each::<FROM, TO>(from.0, to.0, is_signed))
    );
}

/// As [`load`], where the width is no constant.
#[inline]
pub(super) fn load_any(bytes: &[u8], is_signed: bool) -> u128 {
    with_width!(WIDTH = bytes.len(), load(&bytes[..WIDTH], is_signed))
}
