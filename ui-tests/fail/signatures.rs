use chi::cached;

#[cached]
struct NoFunction(u8);

#[cached]
const fn constant() {}

#[cached]
fn borrowed(text: &str) -> &str {
    text
}

#[cached]
fn opaque() -> impl Copy {}

#[cached]
fn future() -> impl Future<Output = u8> {
    std::future::ready(1)
}

#[cached]
fn never() -> ! {
    panic!()
}

#[cached]
fn changes(list: &mut Vec<u8>) {
    list.clear();
}

impl NoFunction {
    #[cached]
    fn changes_self(&mut self) {}
}

trait Trait {
    #[cached]
    fn no_body(&self);
}

impl Trait for NoFunction {
    #[cached(skip(self), controls)]
    fn no_body(&self) {}
}

fn main() {}
