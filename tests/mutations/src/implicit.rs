//! Code that runs without being named.

use std::cell::Cell;
use std::fmt;
use std::ops::{Add, Deref};

use chi::cached;

struct Money(u32);

impl Add for Money {
    type Output = u32;

    fn add(self, other: Self) -> u32 {
        self.0 + other.0 + 100
    }
}

#[cached]
pub fn operator() -> u32 {
    Money(1) + Money(2)
}

struct Guard<'a>(&'a Cell<u32>);

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        self.0.set(100);
    }
}

struct Holder<'a>(Guard<'a>);

fn hold(cell: &Cell<u32>) -> Holder<'_> {
    Holder(Guard(cell))
}

#[cached]
pub fn dropped() -> u32 {
    let cell = Cell::new(0);
    hold(&cell);
    cell.get()
}

struct Smart;

impl Deref for Smart {
    type Target = u32;

    fn deref(&self) -> &u32 {
        &100
    }
}

#[cached]
pub fn dereferenced() -> u32 {
    Smart.pow(1)
}

struct Label;

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("100")
    }
}

const LABEL: Label = Label;

#[cached]
pub fn displayed() -> String {
    format!("{LABEL}")
}

struct Celsius;

impl From<Celsius> for u32 {
    fn from(_: Celsius) -> u32 {
        100
    }
}

#[cached]
pub fn converted() -> u32 {
    Celsius.into()
}

struct Failure(u32);

impl From<std::num::ParseIntError> for Failure {
    fn from(_: std::num::ParseIntError) -> Self {
        Self(100)
    }
}

fn parse(text: &str) -> Result<u32, Failure> {
    Ok(text.parse()?)
}

#[cached]
pub fn question_mark() -> u32 {
    parse("no number").unwrap_or_else(|failure| failure.0)
}

struct Once(bool);

impl Iterator for Once {
    type Item = u32;

    fn next(&mut self) -> Option<u32> {
        std::mem::take(&mut self.0).then_some(100)
    }
}

#[cached]
pub fn iterated() -> u32 {
    let mut sum = 0;
    for number in Once(true) {
        sum += number;
    }
    sum
}

#[derive(serde::Deserialize)]
struct Settings {
    #[serde(default = "default_limit")]
    limit: u32,
}

fn default_limit() -> u32 {
    100
}

#[cached]
pub fn derived() -> u32 {
    serde_json::from_str::<Settings>("{}").unwrap().limit
}
