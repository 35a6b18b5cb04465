//! The one serializer that a type meets. It shows each part of the value to a [`Viewer`].

use std::any::type_name;
use std::fmt::Display;

use serde::ser::{self, Serialize, Serializer};

use super::{ErasedError, Location};
use crate::base::types::{as_bytes, is_unordered};
use crate::value::vectors::Vector;

type Presented = Result<(), ErasedError>;

/// A value, or a part of one.
pub(crate) trait Part {
    fn show(&self, viewer: &mut dyn Viewer) -> Presented;
    fn location(&self) -> Location<'_>;
}

impl<T: Serialize + ?Sized> Part for &T {
    fn show(&self, viewer: &mut dyn Viewer) -> Presented {
        T::serialize(self, Presenter(viewer))
    }

    // Or each unit of the build that names the vtable would have a copy.
    #[inline(never)]
    fn location(&self) -> Location<'_> {
        Location::of::<T>(self)
    }
}

pub(crate) trait Viewer {
    fn whole(&mut self, whole: Whole<'_>) -> Presented;
    fn open(&mut self, container: Opening) -> Presented;
    fn member(&mut self, member: Piece<'_>) -> Presented;
    fn close(&mut self) -> Presented;
    fn is_human_readable(&self) -> bool;

    /// `None` if the viewer wants the vector shown as any other collection is.
    fn vector(&mut self, _vector: Vector<'_>) -> Option<Presented> {
        None
    }

    /// Whether the viewer has dealt with a collection by its types, and needs no members.
    fn takes_in_bulk(&mut self, _collection: &str, _item: &str, _len: Option<usize>) -> bool {
        false
    }

    /// Ends such a collection, with its `first` member.
    fn close_bulk(&mut self, _first: Option<&dyn Part>) -> Presented {
        Ok(())
    }
}

/// The names of an enum and of one of its variants, and that variant's index.
pub(crate) type Variant = (&'static str, u32, &'static str);

/// What is shown in one call.
pub(crate) enum Whole<'a> {
    Bool(bool),
    U8(u8),
    U16(u16),
    U32(u32),
    U64(u64),
    U128(u128),
    I8(i8),
    I16(i16),
    I32(i32),
    I64(i64),
    I128(i128),
    F32(f32),
    F64(f64),
    Char(char),
    Text(&'a str),
    Printed(&'a dyn Display),
    Bytes(&'a [u8]),
    /// A byte vector or slice, which serde shows as a sequence.
    ByteSequence(&'a [u8]),
    HashSet(&'a [&'a dyn Part]),
    None,
    Some(&'a dyn Part),
    Unit,
    UnitStruct(&'static str),
    UnitVariant(Variant),
    NewtypeStruct(&'static str, &'a dyn Part),
    NewtypeVariant(Variant, &'a dyn Part),
}

/// What is shown member by member, with the number of those.
pub(crate) enum Opening {
    Sequence(Option<usize>),
    Tuple(usize),
    TupleStruct(&'static str, usize),
    TupleVariant(Variant, usize),
    Map(Option<usize>),
    Struct(&'static str, usize),
    StructVariant(Variant, usize),
}

pub(crate) enum Piece<'a> {
    /// Of a sequence or a tuple, or the value for a map's last key.
    Item(&'a dyn Part),
    Key(&'a dyn Part),
    Field(&'static str, &'a dyn Part),
    SkippedField(&'static str),
}

/// Its methods are not inlined, so that each type's code is only a row of calls.
struct Presenter<'a>(&'a mut dyn Viewer);

impl Presenter<'_> {
    #[inline(never)]
    fn open(self, container: Opening) -> Result<Self, ErasedError> {
        self.0.open(container).map(|()| self)
    }

    #[inline(never)]
    fn item(&mut self, part: &dyn Part) -> Presented {
        self.0.member(Piece::Item(part))
    }

    #[inline(never)]
    fn field(&mut self, name: &'static str, part: &dyn Part) -> Presented {
        self.0.member(Piece::Field(name, part))
    }

    fn hash_set<T: Serialize>(self, items: impl Iterator<Item = T>) -> Presented {
        let items: Vec<T> = items.collect();
        let borrowed: Vec<&T> = items.iter().collect();
        let parts: Vec<_> = borrowed.iter().map(|item| item as &dyn Part).collect();
        self.0.whole(Whole::HashSet(&parts))
    }
}

macro_rules! wholes {
    ($($method:ident($($argument:ident: $Type:ty),*) => $whole:expr;)*) => {$(
        fn $method(self, $($argument: $Type),*) -> Presented {
            self.0.whole($whole)
        }
    )*};
}

macro_rules! containers {
    ($($method:ident($($argument:ident: $Type:ty),*) => $container:expr;)*) => {$(
        fn $method(self, $($argument: $Type),*) -> Result<Self, ErasedError> {
            self.open($container)
        }
    )*};
}

type StaticName = &'static str;

impl Serializer for Presenter<'_> {
    type Ok = ();
    type Error = ErasedError;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    wholes! {
        serialize_bool(flag: bool) => Whole::Bool(flag);
        serialize_u8(n: u8) => Whole::U8(n);
        serialize_u16(n: u16) => Whole::U16(n);
        serialize_u32(n: u32) => Whole::U32(n);
        serialize_u64(n: u64) => Whole::U64(n);
        serialize_u128(n: u128) => Whole::U128(n);
        serialize_i8(n: i8) => Whole::I8(n);
        serialize_i16(n: i16) => Whole::I16(n);
        serialize_i32(n: i32) => Whole::I32(n);
        serialize_i64(n: i64) => Whole::I64(n);
        serialize_i128(n: i128) => Whole::I128(n);
        serialize_f32(n: f32) => Whole::F32(n);
        serialize_f64(n: f64) => Whole::F64(n);
        serialize_char(letter: char) => Whole::Char(letter);
        serialize_str(text: &str) => Whole::Text(text);
        serialize_bytes(bytes: &[u8]) => Whole::Bytes(bytes);
        serialize_none() => Whole::None;
        serialize_unit() => Whole::Unit;
        serialize_unit_struct(name: StaticName) => Whole::UnitStruct(name);
        serialize_unit_variant(name: StaticName, index: u32, variant: StaticName)
            => Whole::UnitVariant((name, index, variant));
    }

    containers! {
        serialize_seq(len: Option<usize>) => Opening::Sequence(len);
        serialize_tuple(len: usize) => Opening::Tuple(len);
        serialize_tuple_struct(name: StaticName, len: usize) => Opening::TupleStruct(name, len);
        serialize_tuple_variant(name: StaticName, index: u32, variant: StaticName, len: usize)
            => Opening::TupleVariant((name, index, variant), len);
        serialize_map(len: Option<usize>) => Opening::Map(len);
        serialize_struct(name: StaticName, len: usize) => Opening::Struct(name, len);
        serialize_struct_variant(name: StaticName, index: u32, variant: StaticName, len: usize)
            => Opening::StructVariant((name, index, variant), len);
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Presented {
        self.0.whole(Whole::Some(&value))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: StaticName,
        value: &T,
    ) -> Presented {
        self.0.whole(Whole::NewtypeStruct(name, &value))
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: StaticName,
        index: u32,
        variant: StaticName,
        value: &T,
    ) -> Presented {
        (self.0).whole(Whole::NewtypeVariant((name, index, variant), &value))
    }

    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Presented {
        self.0.whole(Whole::Printed(&value))
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Presented {
        if let Some(bytes) = as_bytes(&items) {
            return self.0.whole(Whole::ByteSequence(bytes));
        }
        if let Some(shown) = Vector::of(&items).and_then(|vector| self.0.vector(vector)) {
            return shown;
        }
        let mut items = items.into_iter();
        let (least, most) = items.size_hint();
        let len = most.filter(|&most| most == least);
        if (self.0).takes_in_bulk(type_name::<I>(), type_name::<I::Item>(), len) {
            let first = items.next();
            return (self.0).close_bulk(first.as_ref().as_ref().map(|it| it as &dyn Part));
        }
        if is_unordered::<I>() {
            return self.hash_set(items);
        }
        let mut output = self.open(Opening::Sequence(len))?;
        for item in items {
            output.item(&&item)?;
        }
        output.0.close()
    }

    fn is_human_readable(&self) -> bool {
        self.0.is_human_readable()
    }
}

macro_rules! members {
    ($($Trait:ident { $($methods:tt)* })*) => {$(
        impl ser::$Trait for Presenter<'_> {
            type Ok = ();
            type Error = ErasedError;

            $($methods)*

            fn end(self) -> Presented {
                self.0.close()
            }
        }
    )*};
}

macro_rules! item {
    ($method:ident) => {
        fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Presented {
            self.item(&value)
        }
    };
}

macro_rules! fields {
    () => {
        fn serialize_field<T: Serialize + ?Sized>(
            &mut self,
            name: StaticName,
            value: &T,
        ) -> Presented {
            self.field(name, &value)
        }

        fn skip_field(&mut self, name: StaticName) -> Presented {
            self.0.member(Piece::SkippedField(name))
        }
    };
}

members! {
    SerializeSeq { item!(serialize_element); }
    SerializeTuple { item!(serialize_element); }
    SerializeTupleStruct { item!(serialize_field); }
    SerializeTupleVariant { item!(serialize_field); }
    SerializeStruct { fields!(); }
    SerializeStructVariant { fields!(); }
    SerializeMap {
        item!(serialize_value);

        fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Presented {
            self.0.member(Piece::Key(&key))
        }
    }
}
