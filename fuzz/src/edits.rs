//! Changes to stored bytes, and the checksums that let them reach a parser.

/// Makes the change to `bytes` that four bytes of input stand for.
pub fn edit(bytes: &mut [u8], [how, low, high, operand]: [u8; 4]) {
    let words = bytes.as_chunks_mut::<8>().0;
    let Some(at) = usize::from(u16::from_le_bytes([low, high])).checked_rem(words.len()) else {
        return;
    };
    let word = u64::from_le_bytes(words[at]);
    let new = match how % 6 {
        0 => word ^ 1 << (operand % 64),
        1 => word ^ u64::from(operand) << (how / 8 % 8 * 8),
        2 => word.wrapping_add_signed((operand as i8).into()),
        3 => operand.into(),
        4 => u64::MAX - u64::from(operand),
        _ => u64::from_le_bytes(words[(at + usize::from(operand)) % words.len()]),
    };
    words[at] = new.to_le_bytes();
}

/// Makes the last word of `bytes` the checksum of the rest, so that what it guards gets parsed.
pub fn seal(bytes: &mut [u8]) {
    if let Some((body, checksum)) = bytes.split_last_chunk_mut() {
        *checksum = twox_hash::XxHash3_64::oneshot(body).to_le_bytes();
    }
}

/// Gives an entry the checksum that its other bytes call for.
pub fn seal_entry(bytes: &mut [u8]) {
    if let Some(([a, b, c, d, checksum @ ..], rest)) = bytes.split_first_chunk_mut::<8>() {
        let seed = u32::from_le_bytes([*a, *b, *c, *d]).into();
        *checksum = (twox_hash::XxHash3_64::oneshot_with_seed(seed, rest) as u32).to_le_bytes();
    }
}

/// Does so for the header and each page of the `file` driver's index.
pub fn seal_index(bytes: &mut [u8]) {
    const HEADER_LEN: usize = 56;
    const PAGE_LEN: usize = 2048;
    const ROW_LEN: usize = 56;

    for (number, page) in bytes.as_chunks_mut::<PAGE_LEN>().0.iter_mut().enumerate() {
        let len = match number {
            0 => HEADER_LEN,
            _ => 16 + usize::from(page[8]) * ROW_LEN + 8,
        };
        seal(&mut page[..len.min(PAGE_LEN)]);
    }
}
