//! The two ways in which the hashes of a container's members combine.

use serde::{Serialize, ser};

use super::node::Node;
use super::{Stop, Survey};
use crate::value::digest::{self, Sequence, Tag};

/// What every container has.
struct Container<'a> {
    survey: &'a mut Survey,
    depth: usize,
    /// The enum variant that the members belong to.
    variant: Option<&'static str>,
}

impl Container<'_> {
    fn member<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<u64, Stop> {
        self.survey.grow(1)?;
        value.serialize(Node::new(self.survey, self.depth))
    }

    #[inline]
    fn finish(self, hash: impl FnOnce() -> u64) -> u64 {
        let content = self.survey.hash(hash);
        self.variant
            .map_or(content, |name| self.survey.variant(name, content))
    }
}

/// A sequence or a tuple: each hash is chained onto those before it.
pub(super) struct Ordered<'a> {
    container: Container<'a>,
    sequence: Sequence,
}

impl<'a> Ordered<'a> {
    #[inline]
    pub(super) fn new(survey: &'a mut Survey, depth: usize, variant: Option<&'static str>) -> Self {
        Self {
            container: Container {
                survey,
                depth,
                variant,
            },
            sequence: Sequence::new(),
        }
    }
}

macro_rules! ordered {
    ($($Trait:ident::$method:ident),*) => {$(
        impl ser::$Trait for Ordered<'_> {
            type Ok = u64;
            type Error = Stop;

            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Stop> {
                let hash = self.container.member(value)?;
                if self.container.survey.hashing {
                    self.sequence.push(hash);
                }
                Ok(())
            }

            #[inline]
            fn end(self) -> Result<u64, Stop> {
                Ok(self.container.finish(|| self.sequence.finish()))
            }
        }
    )*};
}

ordered!(
    SerializeSeq::serialize_element,
    SerializeTuple::serialize_element,
    SerializeTupleStruct::serialize_field,
    SerializeTupleVariant::serialize_field
);

/// A map, a struct or a hash set: each value is hashed with its key, and the results are summed.
pub(super) struct Unordered<'a> {
    container: Container<'a>,
    key: u64,
    sum: u64,
}

impl<'a> Unordered<'a> {
    #[inline]
    pub(super) fn new(survey: &'a mut Survey, depth: usize, variant: Option<&'static str>) -> Self {
        Self {
            container: Container {
                survey,
                depth,
                variant,
            },
            key: 0,
            sum: 0,
        }
    }

    pub(super) fn set_of(mut self, items: impl IntoIterator<Item: Serialize>) -> Result<u64, Stop> {
        for item in items {
            self.add(&item)?;
        }
        Ok(self.finish(Tag::Set))
    }

    fn add<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Stop> {
        let value = self.container.member(value)?;
        let member = || digest::pair(Tag::Member, self.key, value);
        self.sum = self.sum.wrapping_add(self.container.survey.hash(member));
        Ok(())
    }

    #[inline]
    fn finish(self, tag: Tag) -> u64 {
        self.container.finish(|| digest::wide(tag, self.sum.into()))
    }
}

impl ser::SerializeMap for Unordered<'_> {
    type Ok = u64;
    type Error = Stop;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Stop> {
        self.key = self.container.member(key)?;
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Stop> {
        self.add(value)
    }

    fn end(self) -> Result<u64, Stop> {
        Ok(self.finish(Tag::Map))
    }
}

macro_rules! fields {
    ($($Trait:ident),*) => {$(
        impl ser::$Trait for Unordered<'_> {
            type Ok = u64;
            type Error = Stop;

            #[inline(always)]
            fn serialize_field<T>(&mut self, name: &'static str, value: &T) -> Result<(), Stop>
            where
                T: Serialize + ?Sized,
            {
                self.key = self.container.survey.name(name);
                self.add(value)
            }

            fn skip_field(&mut self, name: &'static str) -> Result<(), Stop> {
                self.container.survey.saw_skipped_field(name);
                Ok(())
            }

            #[inline]
            fn end(self) -> Result<u64, Stop> {
                Ok(self.finish(Tag::Map))
            }
        }
    )*};
}

fields!(SerializeStruct, SerializeStructVariant);
