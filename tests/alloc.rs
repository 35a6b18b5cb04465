//! This crate has the name of the standard library's, so its types can print as those do.

mod sync {
    /// It has no bytes to read, and a vector of it no memory.
    #[derive(Clone, serde::Serialize)]
    pub struct Arc<T>(pub std::marker::PhantomData<T>);
}

#[test]
fn a_type_that_only_prints_as_an_arc_is_weighed_without_being_read_as_one() {
    #[chi::cached(max_size = "1 MB", controls)]
    fn lookalikes() -> Vec<sync::Arc<u8>> {
        vec![sync::Arc(std::marker::PhantomData); 3]
    }
    assert_eq!(
        std::any::type_name::<sync::Arc<u8>>(),
        std::any::type_name::<std::sync::Arc<u8>>()
    );
    assert_eq!(lookalikes().len(), 3);
    assert!(lookalikes_peek().is_some());
}
