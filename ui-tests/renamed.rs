//! Functions of each shape, with their paths in comments. A body that runs prints its shape.

use std::task::{Context, Waker};

mod old {
    use chi::cached;

    #[cached(driver = "file")] // app::old::old_free
    pub fn old_free(n: u8) -> u8 {
        print!("free ");
        if n == 0 { 0 } else { old_free(n - 1) }
    }

    #[cached(driver = "file", ns = "named", controls)] // app::old::old_generic
    pub fn old_generic<T>() -> usize {
        print!("generic ");
        old_generic_peek::<T>().unwrap_or(size_of::<T>())
    }

    #[cached(driver = "file", controls)] // app::old::old_async
    pub async fn old_async() {
        print!("async ");
    }

    pub struct Old<T>(pub T);

    impl<T> Old<T> {
        #[cached(driver = "file", skip(self), controls)] // app::old::Old<_>::old_method
        pub fn old_method<U>(&self, n: u8) -> u8 {
            print!("method ");
            if n == 0 { 0 } else { self.old_method::<U>(n - 1) }
        }
    }

    pub trait OldTrait {
        fn old_required();

        #[cached(driver = "file")] // app::old::OldTrait::old_default
        fn old_default() {
            print!("default ");
        }
    }

    impl<T> OldTrait for Vec<T> {
        #[cached(driver = "file")] // <alloc::vec::Vec<_> as app::old::OldTrait>::old_required
        fn old_required() {
            print!("trait ");
        }
    }
}

fn main() {
    use old::*;
    old_free(1);
    _ = [old_generic::<u8>(), old_generic::<(u8, String)>()];
    let (mut call, mut context) = (Box::pin(old_async()), Context::from_waker(Waker::noop()));
    while call.as_mut().poll(&mut context).is_pending() {}
    Old("text").old_method::<u8>(1);
    Vec::<u8>::old_required();
    Vec::<u8>::old_default();
}
