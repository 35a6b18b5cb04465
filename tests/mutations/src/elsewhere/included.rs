pub const INCLUDED: u32 = 100;
