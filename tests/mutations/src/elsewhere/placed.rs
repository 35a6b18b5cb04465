pub fn placed() -> u32 {
    100
}
