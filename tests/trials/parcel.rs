//! A value that shows whether it is whole, and whose it is.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Parcel {
    address: String,
    pub serial: u64,
    /// Follows from the other two.
    contents: String,
}

impl Parcel {
    pub fn new(address: &str, serial: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(serial);
        // A few are longer than a page, and so are not written in one step.
        let longest = if rng.u8(..16) == 0 { 300 } else { 10 };
        let contents = format!("{address} {:x};", rng.u64(..)).repeat(rng.usize(..longest));
        Self {
            address: address.to_owned(),
            serial,
            contents,
        }
    }

    #[track_caller]
    pub fn check(&self, address: &str) {
        assert_eq!(*self, Self::new(address, self.serial), "a wrong value");
    }
}
