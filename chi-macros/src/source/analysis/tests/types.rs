use super::{Graph, Project, check, walk};

#[test]
fn a_type_reaches_the_impls_that_run_without_being_named() {
    check(
        "
        #[cached] fn root(row: Row) {}
        struct Row { cell: Cell, «+→extra: u8» }
        #[derive(«+PartialEq→Eq»)] struct Cell;
        struct Other;
        type Alias = Cell;
        impl Drop for Cell { fn drop(&mut self) { «+1→2» } }
        impl<'a> std::ops::Add<u8> for &'a Row { type Output = «+u8→u16»; fn add() { «+1→2» } }
        impl From<Row> for String { fn from() { «+1→2» } }
        impl fmt::Display for Alias { fn fmt() { «+1→2» } }
        impl Iterator for Row { «+→fn count() {}» }
        «+→impl Deref for Row {}»
        impl Drop for Other { fn drop(&mut self) { «=1→2» } }
        impl From<Row> for Other { fn from() { «=1→2» } }
        fn unused() { impl Neg for Row { fn neg() { «+1→2» } } «=1→2» }
        const _: () = { impl Not for Row { fn not() { «+1→2» } } };
        impl Hash for <u8 as Pick>::Out { fn hash() { «+1→2» } }
        ",
    );
}

#[test]
fn a_method_call_reaches_the_methods_of_that_name_on_types_that_are_reached() {
    check(
        "
        #[cached] fn root(a: A, b: B) { a.run(); A::new(); <B>::make(); Alias::aliased(); b.field }
        struct A; struct B; struct C;
        type Alias = B;
        impl A {
            «+→pub» fn run() { Self::step(); Self::LIMIT }
            fn step() { «+1→2» }
            fn new() { «+1→2» }
            const LIMIT: u8 = «+1→2»;
            fn field() { «=1→2» }
            «=→fn added() {}»
        }
        impl<T: «+Copy→Clone»> B<T> { fn run() { «+1→2» } }
        impl B { fn new() { «=1→2» } fn step() { «=1→2» } fn make() { «+1→2» } }
        impl Alias { fn aliased() { «+1→2» } }
        impl C { fn run() { «=1→2» } }
        «=→impl A { fn other() {} }»
        ",
    );
}

#[test]
fn an_own_trait_is_followed_by_method() {
    check(
        "
        #[cached] fn root(a: A) { a.area(); 1.double(); a.blanket(); a.marked() }
        struct A; struct B; struct T;
        trait Shape { fn area() { Self::side() «+→+ 1» } fn side(); fn name() { «=1→2» } }
        impl Shape for A { fn side() { «+1→2» } fn name() { «=1→2» } «+→fn area() {}» }
        impl Shape for B { fn side() { «=1→2» } }
        trait Double { fn double(); }
        impl Double for u32 { fn double() { «+1→2» } }
        trait Blanket { fn blanket(); }
        impl<T: Copy> Blanket for T { fn blanket() { «+1→2» } }
        trait Marked { fn marked() {} }
        «+→impl Marked for str {}»
        ",
    );
}

#[test]
fn a_trait_object_can_be_of_any_type_with_the_trait() {
    check(
        "
        use shapes::Shape as Form;
        #[cached] fn root(shape: &dyn Form, label: &dyn std::fmt::Display) { shape.area(); shape.base(); shape.extra() }
        mod shapes { pub trait Shape: Base { fn area(); } pub trait Base { fn base(); } }
        struct A; struct B; struct C;
        impl shapes::Shape for A { fn area() { «+1→2» } }
        impl shapes::Base for A { fn base() { «+1→2» } }
        impl dyn Form { fn extra() { «+1→2» } }
        impl Display for B { fn fmt() { «+1→2» } }
        impl Debug for C { fn fmt() { «=1→2» } }
        ",
    );
}

#[test]
fn the_traits_in_scope_count_for_the_methods_that_they_may_have() {
    check(
        r#"
        mod a { pub trait Ext { fn ext() {} } impl Ext for u8 {} }
        mod b { pub trait Ext { fn ext() {} } impl Ext for u8 {} pub trait Unrelated { fn other() {} } }
        use «+a→b»::Ext as _;
        use std::«+fmt→io»::Write;
        «=→use b::Unrelated; use std::io::Read; use std::str::FromStr;»
        «+→use std::ops::AddAssign;»
        #[cached] fn root() { 1.ext(); <u8 as a::Ext>::ext(); <u8 as b::Ext>::ext(); write!(out, ""); n.add_assign(1) }
        "#,
    );
}

#[test]
fn an_instance_reaches_its_type_arguments() {
    check(
        "
        #[cached] fn root<T: Shape>(shape: T) { shape.area() }
        trait Shape { fn area(); }
        mod m { pub struct A; pub struct B; pub struct C; }
        impl Shape for m::A { fn area() { «+1→2» } }
        impl Shape for m::B { fn area() { «=1→2» } }
        impl Debug for m::C { fn fmt() { «+1→2» } }
        fn callback() { «+1→2» }
        --- instance
        app::root<alloc::vec::Vec<app::m::A>, app::callback, &dyn core::fmt::Debug>
        ",
    );
}

#[test]
fn an_attribute_can_name_code_and_declare_types() {
    check(
        r#"
        #[cached] fn root(settings: Settings) { JobBuilder::default(); Kind::A; Shown }
        #[derive(Deserialize)]
        struct Settings {
            /// «=One→Two».
            #[serde(default = "defaults::port", rename = «+"unused"→"b"»)] port: u16,
            #[serde(with = "dates")] «+A)#[serde(skip)]→» from: Date,
            «+A)→#[serde(skip)]» to: Date,
        }
        mod defaults { pub fn port() { «+1→2» } pub fn host() { «=1→2» } }
        mod dates { pub fn serialize() { «+1→2» } }
        fn unused() { «=1→2» }
        #[derive(Builder)] struct Job { «+a→b»: u8 }
        #[derive(EnumDiscriminants)] #[strum_discriminants(name(Kind))] enum Event { A «+→, B» }
        /// «+One→Two».
        #[derive(displaydoc::Display)] struct Shown;
        "#,
    );
}

#[test]
fn an_error_object_reaches_every_error_only_where_it_is_handed_in() {
    let errors = |sign| {
        format!("struct Failure; impl Error for Failure {{ fn source() {{ «{sign}1→2» }} }}")
    };
    check(&format!(
        "#[cached] fn root() -> Result<u8, Box<dyn Error>> {{}}\n{}",
        errors('=')
    ));
    check(&format!(
        "#[cached] fn root(error: &dyn Error) -> u8 {{}}\n{}",
        errors('+')
    ));
}

#[test]
fn a_trait_is_in_scope_however_its_name_is_spelt() {
    check(
        "
        mod a { pub trait CRUD_OPS { fn create() { «+1→2» } } impl CRUD_OPS for u8 {} }
        use a::CRUD_OPS;
        #[cached] fn root() { 1.create() }
        ",
    );
}

#[test]
fn a_type_argument_that_no_graph_has_reaches_its_whole_crate() {
    let bytes = ["fn helper() {}", "struct Square;"]
        .map(|text| Project::new(text, "/app").graph().unwrap());
    let [library, binary] = [&bytes[0], &bytes[1]].map(|it| Graph::decode(it).unwrap());
    let named = |instance| walk::named_in(&[&library, &binary], instance).remove(0);
    assert_eq!(named("app::root<app::Square>"), []);
    assert_eq!(named("app::root<app::Written>"), library.all_of("app"));
}

#[test]
fn a_function_runs_what_lies_behind_a_version_and_no_more() {
    let project = Project::new(
        "#[cached] fn root() { paid() }
        #[cached(version = 1)] fn paid() { behind() }
        fn behind() {}
        fn apart() {}",
        "/app",
    );
    let bytes = project.graph().unwrap();
    let graph = Graph::decode(&bytes).unwrap();
    let runs = graph.reach(&graph.roots("src/main.rs", 1), &[]).runs;
    let on_line = |line| runs[graph.at("./src\\main.rs", line)[0]];
    assert_eq!([1, 2, 3, 4].map(on_line), [true, true, true, false]);
}

#[test]
fn an_object_of_a_generic_impl_can_hold_any_type_within_its_bounds() {
    for wrapper in [
        "impl<C: Client + Clone> Model for C { fn ask() { self.fetch() } }",
        "impl<C> Model for Retry<C> where C: ?Sized + Client { fn ask() { self.0.fetch() } }",
        "macro_rules! m { () => { impl<C: Client> Model for C { fn ask() { self.fetch() } } } } m!();",
    ] {
        check(&format!(
            "
            #[cached] fn root() {{ MODEL.get().ask() }}
            static MODEL: OnceLock<Box<dyn Model>> = OnceLock::new();
            trait Model {{ fn ask(); }} trait Client {{ fn fetch(); }}
            struct Retry<C>(C); struct Remote; #[derive(Clone)] struct Other(«=u8→u16»);
            impl Client for Remote {{ fn fetch() {{ «+1→2» }} }}
            {wrapper}
            "
        ));
    }
}

#[test]
fn an_objects_trait_can_stand_anywhere_among_its_bounds() {
    for bounds in [
        "Send + Visit<u8>",
        "for<'a> Visit<&'a u8>",
        "'static + crate::Visit<u8>",
        "(Visit<u8>)",
    ] {
        check(&format!(
            "
            #[cached] fn root(visitor: Box<dyn {bounds}>, other: impl Other) {{ visitor.visit() }}
            trait Visit<T> {{ fn visit(); }} trait Other {{ fn visit(); }}
            struct A; struct B;
            impl<T> Visit<T> for A {{ fn visit() {{ «+1→2» }} }}
            impl Other for B {{ fn visit() {{ «=1→2» }} }}
            "
        ));
    }
}

#[test]
fn an_object_can_be_of_a_type_that_derives_its_trait() {
    check(
        r#"
        #[cached] fn root(shown: &dyn Display, dumped: &dyn Debug) {}
        #[derive(thiserror::Error)] #[error("«+a→b»")] struct Failure;
        #[derive(Clone, Debug)] struct Row { «+a→b»: u8 }
        #[derive(Clone)] struct Other { «=a→b»: u8 }
        macro_rules! id { ($name:ident) => { #[derive(Debug)] struct $name; } }
        id!(«+A→B»);
        "#,
    );
}

#[test]
fn a_written_type_argument_is_not_taken_for_its_namesake() {
    check(
        "
        #[cached] fn root<T: Default>() { T::default() }
        macro_rules! id { ($name:ident) => { struct $name; impl Default for $name { fn default() { «+1→2» } } } }
        mod a { id!(Id); }
        mod b { struct Id; }
        --- instance
        app::root<app::a::Id>
        ",
    );
}
