mod inner;

pub use inner::weight;

#[macro_export]
macro_rules! exported {
    () => {
        100
    };
}
