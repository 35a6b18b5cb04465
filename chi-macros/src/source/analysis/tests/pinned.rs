//! Stored entries carry these hashes. If one changes, a new release of chi loses its users' results.

use super::{Project, walk};

const SOURCE: &str = r#"
    use std::fmt::{self, Display};
    use rows::*;
    #[cached] fn root(shape: &dyn Shape) -> String {
        #[cfg(feature = "off")] skipped();
        format!("{LIMIT} {}", Row::new(twice!(shape.area()), paid(), callee()))
    }
    const LIMIT: usize = include_str!("text.txt").len() + env!("NAME").len();
    macro_rules! twice { ($n:expr) => { $n * 2 }; }
    #[cached(version = 3)] fn paid() -> u8 { 1 }
    #[cached(key = 1, expires_in = "1h")] fn callee() -> u8 { json::parse(cfg!(feature = "on")) }
    trait Shape { fn area(&self) -> u8; }
    impl Shape for u8 { fn area(&self) -> u8 { match self { 0 => { 1 } _ => 2, } } }
    mod rows {
        #[derive(Clone)] #[repr(C)] pub struct Row(u8);
        impl Row { pub fn new(a: u8, b: u8, c: u8) -> Self { Self(a + b + c) } }
    }
    impl Display for Row { fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result { write!(f, "row") } }
    --- src/text.txt
    text
    --- $NAME
    value
    --- cfg
    feature="on"
    --- Cargo.toml
    json = { version = "1", features = ["exact"] }
    --- Cargo.lock
    [[package]]
    name = "app"
    dependencies = ["json"]
    [[package]]
    name = "json"
    version = "1.2.3"
    source = "registry+index"
"#;

const ITEMS: &str = "\
412bca2686cd5b22 const app::LIMIT
73f7601529e111f8 crate json
d89e362c06d6c395 fn app::<Row as Display>::fmt
f721388b6878ef3a fn app::<u8 as Shape>::area
b138d3003b3bcbc0 fn app::Shape::area
22fd7952e9482537 fn app::callee
01d258fffa1e2c9f fn app::paid
cb9bb8308f19dc70 fn app::rows::Row::new
ae766a9a4dce71b1 impl app::<Row as Display>
2c366564c9295c13 impl app::<u8 as Shape>
a1bf1b2c2e270ae4 macro app::twice
185429e52416fb98 struct app::rows::Row
ceca2f9e3628f3fd the edition
715f37b89ea90b61 trait app::Shape
4669fba113a34cdd what its own names stand for
";

#[test]
fn the_hashes_of_a_fixed_source_never_change() {
    let items = Project::new(SOURCE, "/app").items();
    let lines = items
        .iter()
        .map(|(label, hash)| format!("{hash:016x} {label}\n"));
    assert_eq!(String::from_iter(lines), ITEMS);
    assert_eq!(
        walk::digest(items.iter().map(|it| it.1)),
        0x45c3_4ca2_bc85_02e2
    );
}
