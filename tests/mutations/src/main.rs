//! Prints a line for each cached function: its name, `hit` or `miss`, and its result.

use fixture::*;

chi::track_source!();

fn in_the_binary() -> u32 {
    100
}

#[chi::cached]
fn binary() -> [u32; 2] {
    [in_the_binary(), for_the_binary()]
}

fn generic() -> u32 {
    traits::generic::<traits::Argument>()
}

/// The library has this crate's name, and no type of this one's.
#[derive(Default)]
struct OwnType;

impl From<OwnType> for u32 {
    fn from(_: OwnType) -> u32 {
        100
    }
}

fn generic_over_own_type() -> u32 {
    traits::generic::<OwnType>()
}

fn generic_impl() -> u32 {
    traits::Holder::<OwnType>::held()
}

fn impl_argument() -> u32 {
    traits::converted(OwnType)
}

fn object_argument() -> u32 {
    traits::asked(&traits::Retry(traits::Remote))
}

fn recursion() -> u32 {
    items::countdown(2)
}

fn show<T: std::fmt::Debug>(name: &str, call: fn() -> T) {
    let computations = || chi::stats().iter().map(|it| it.computations).sum::<u64>();
    let (before, result) = (computations(), call());
    let verdict = if computations() == before { "hit" } else { "miss" };
    println!("{name} {verdict} {result:?}");
}

macro_rules! show {
    ($($function:expr),* $(,)?) => {
        $(show(stringify!($function), $function);)*
    };
}
fn main() {
    chi::check().unwrap();
    show![
        binary,
        generic,
        generic_over_own_type,
        generic_impl,
        impl_argument,
        object_argument,
        recursion,
        dependencies::by_path,
        dependencies::by_version,
        implicit::converted,
        implicit::dereferenced,
        implicit::derived,
        implicit::displayed,
        implicit::dropped,
        implicit::iterated,
        implicit::operator,
        implicit::question_mark,
        imports::by_path,
        imports::glob,
        imports::renamed,
        items::callees,
        items::conditions,
        items::function,
        items::method,
        items::own_condition,
        items::types,
        items::values,
        macros::built,
        macros::expression,
        macros::included,
        macros::written_items,
        traits::blanket,
        traits::objects,
        traits::shadowed_method,
    ];
}
