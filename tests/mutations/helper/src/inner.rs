pub fn weight() -> u32 {
    100 + u32::from(cfg!(feature = "loud"))
}
