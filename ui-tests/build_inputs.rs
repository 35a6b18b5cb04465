// Built with and without `--cfg fast`. Each function prints its name when its body runs.

use chi::cached;

chi::config! { defaults { driver = "file" } }

macro_rules! unknown {
    ($($any:tt)*) => {};
}

#[cached]
fn attribute() {
    #[cfg(fast)]
    let _ = 1;
    print!("attribute ");
}

#[cached(controls)]
fn expression() {
    print!("expression {}", if cfg!(all(fast, not(never))) { "" } else { "" });
}

#[cached]
fn nested() {
    #[cfg_attr(fast, derive(Clone))]
    struct _Local;
    print!("nested ");
}

#[cached]
fn selected() {
    cfg_select! {
        never => { include_str!("missing.txt"); }
        fast => {}
        _ => {}
    }
    print!("selected ");
}

#[cached(version = 1)]
fn versioned() {
    unknown! { #[cfg(fast)] anything }
    print!("versioned ");
}

#[cached]
fn variable() -> usize {
    print!("variable ");
    env!("NOTE").len() + option_env!("NEVER_SET").map_or(0, str::len)
}

#[cached]
fn file() -> String {
    print!("file ");
    format!("{}", include_str!("note.txt"))
}

// Nothing here may be evaluated where it stands, or changes between the builds.
#[cached]
fn plain() -> u32 {
    #[cfg(never)]
    include_str!("missing.txt");
    unknown!(include_str!("missing.txt"), env!("NEVER_SET"), cfg!(no such thing));
    print!("plain ");
    line!()
}

fn main() {
    attribute();
    expression();
    nested();
    selected();
    versioned();
    variable();
    file();
    plain();
}
