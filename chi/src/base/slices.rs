//! A slice seen as arrays, which the standard library offers only from Rust 1.88.

/// As many whole arrays as `items` holds, and the rest.
#[allow(unsafe_code)]
#[inline]
pub(crate) fn arrays<T, const N: usize>(items: &[T]) -> (&[[T; N]], &[T]) {
    let count = items.len() / N;
    let (whole, rest) = items.split_at(count * N);
    // SAFETY: `whole` is `count * N` items in a row, which is the layout of `count` arrays.
    let arrays = unsafe { std::slice::from_raw_parts(whole.as_ptr().cast(), count) };
    (arrays, rest)
}

#[cfg(test)]
mod tests {
    use super::arrays;

    #[test]
    fn every_item_is_in_an_array_or_in_the_rest() {
        assert_eq!(arrays(&[1, 2, 3, 4, 5]), (&[[1, 2], [3, 4]][..], &[5][..]));
        assert_eq!(arrays::<u8, 3>(&[1, 2]), (&[][..], &[1, 2][..]));
    }
}
