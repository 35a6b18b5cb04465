fn main() {
    let path = std::path::Path::new(&std::env::var("OUT_DIR").unwrap()).join("generated.rs");
    std::fs::write(path, "pub const GENERATED: u32 = 100;").unwrap();
    println!("cargo::rustc-env=STAMP=100");
    println!("cargo::rerun-if-changed=build.rs");
}
