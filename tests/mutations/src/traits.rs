//! Methods that are chosen by a type.

use chi::cached;

trait Shape {
    fn area(&self) -> u32;

    fn margin(&self) -> u32 {
        100
    }

    fn corners(&self) -> u32 {
        0
    }
}

struct Square;

impl Shape for Square {
    fn area(&self) -> u32 {
        100
    }

    fn margin(&self) -> u32 { 1 } //~ margin => corners
}

struct Circle;

impl Shape for Circle {
    fn area(&self) -> u32 {
        100
    }
}

fn shapes() -> Vec<Box<dyn Shape>> {
    vec![Box::new(Square), Box::new(Circle)]
}

#[cached]
pub fn objects() -> Vec<[u32; 3]> {
    shapes().iter().map(|it| [it.area(), it.margin(), it.corners()]).collect()
}

trait Padded {
    fn padded(&self) -> usize;
}

impl<T: AsRef<str>> Padded for T {
    fn padded(&self) -> usize {
        self.as_ref().len() + 100
    }
}

#[cached]
pub fn blanket() -> usize {
    "text".padded()
}

trait Named {
    fn name(&self) -> u32 {
        1
    }
}

struct Pet;

impl Named for Pet {}

impl Pet {
    fn nickname(&self) -> u32 { 2 } //~ nickname => name
}

#[cached]
pub fn shadowed_method() -> u32 {
    Pet.name()
}

#[cached]
pub fn generic<T: Default + Into<u32>>() -> u32 {
    T::default().into()
}

pub struct Argument(u32);

impl Default for Argument {
    fn default() -> Self {
        Self(100)
    }
}

impl From<Argument> for u32 {
    fn from(argument: Argument) -> u32 {
        argument.0
    }
}

pub struct Holder<T>(T);

impl<T: Default + Into<u32>> Holder<T> {
    #[cached]
    pub fn held() -> u32 {
        T::default().into()
    }
}

#[cached(skip(value))]
pub fn converted(value: impl Into<u32>) -> u32 {
    value.into()
}

pub trait Model {
    fn ask(&self) -> u32;
}

pub trait Client {
    fn fetch(&self) -> u32;
}

pub struct Retry<C>(pub C);

impl<C: Client> Model for Retry<C> {
    fn ask(&self) -> u32 {
        self.0.fetch()
    }
}

pub struct Remote;

impl Client for Remote {
    fn fetch(&self) -> u32 {
        100
    }
}

#[cached(skip(model))]
pub fn asked(model: &dyn Model) -> u32 {
    model.ask()
}
