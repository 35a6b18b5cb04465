//! Passes what a [`Part`] shows on to a real serializer.

use std::mem;

use serde::ser::{
    Error as _, SerializeMap, SerializeSeq, SerializeStruct, SerializeStructVariant,
    SerializeTuple, SerializeTupleStruct, SerializeTupleVariant,
};
use serde::{Serialize, Serializer};

use super::{ErasedError, Opening, Part, Piece, Stash, Viewer, Whole, out_of_order};
use crate::base::types::SetMembers;
use crate::value::vectors::Vector;

impl Serialize for dyn Part + '_ {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut writing = Writing {
            stage: Progress::Ready(serializer),
            stash: Stash(None),
        };
        let done = self.show(&mut writing).and_then(|()| match writing.stage {
            Progress::Done(done) => Ok(done),
            _ => Err(out_of_order()),
        });
        writing.stash.explain(done, S::Error::custom)
    }
}

struct Writing<S: Serializer> {
    stage: Progress<S>,
    stash: Stash<S::Error>,
}

enum Progress<S: Serializer> {
    Ready(S),
    Sequence(S::SerializeSeq),
    Tuple(S::SerializeTuple),
    TupleStruct(S::SerializeTupleStruct),
    TupleVariant(S::SerializeTupleVariant),
    Map(S::SerializeMap),
    Struct(S::SerializeStruct),
    StructVariant(S::SerializeStructVariant),
    Done(S::Ok),
    Failed,
}

impl<S: Serializer> Writing<S> {
    fn start(&mut self) -> Result<S, ErasedError> {
        match mem::replace(&mut self.stage, Progress::Failed) {
            Progress::Ready(serializer) => Ok(serializer),
            _ => Err(out_of_order()),
        }
    }

    fn advance(&mut self, next: Result<Progress<S>, S::Error>) -> Result<(), ErasedError> {
        self.stage = self.stash.keep(next)?;
        Ok(())
    }
}

impl<S: Serializer> Viewer for Writing<S> {
    fn whole(&mut self, whole: Whole<'_>) -> Result<(), ErasedError> {
        let to = self.start()?;
        let done = match whole {
            Whole::Bool(flag) => to.serialize_bool(flag),
            Whole::U8(n) => to.serialize_u8(n),
            Whole::U16(n) => to.serialize_u16(n),
            Whole::U32(n) => to.serialize_u32(n),
            Whole::U64(n) => to.serialize_u64(n),
            Whole::U128(n) => to.serialize_u128(n),
            Whole::I8(n) => to.serialize_i8(n),
            Whole::I16(n) => to.serialize_i16(n),
            Whole::I32(n) => to.serialize_i32(n),
            Whole::I64(n) => to.serialize_i64(n),
            Whole::I128(n) => to.serialize_i128(n),
            Whole::F32(n) => to.serialize_f32(n),
            Whole::F64(n) => to.serialize_f64(n),
            Whole::Char(letter) => to.serialize_char(letter),
            Whole::Text(text) => to.serialize_str(text),
            Whole::Printed(value) => to.collect_str(value),
            Whole::Bytes(bytes) => to.serialize_bytes(bytes),
            Whole::ByteSequence(bytes) => to.collect_seq(bytes),
            Whole::HashSet(items) => to.collect_seq(SetMembers(items.iter().copied())),
            Whole::None => to.serialize_none(),
            Whole::Some(content) => to.serialize_some(content),
            Whole::Unit => to.serialize_unit(),
            Whole::UnitStruct(name) => to.serialize_unit_struct(name),
            Whole::UnitVariant((name, index, variant)) => {
                to.serialize_unit_variant(name, index, variant)
            }
            Whole::NewtypeStruct(name, content) => to.serialize_newtype_struct(name, content),
            Whole::NewtypeVariant((name, index, variant), content) => {
                to.serialize_newtype_variant(name, index, variant, content)
            }
        };
        self.advance(done.map(Progress::Done))
    }

    fn vector(&mut self, vector: Vector<'_>) -> Option<Result<(), ErasedError>> {
        let done = self.start().map(|to| to.collect_seq(vector));
        Some(done.and_then(|done| self.advance(done.map(Progress::Done))))
    }

    fn open(&mut self, container: Opening) -> Result<(), ErasedError> {
        let to = self.start()?;
        self.advance(match container {
            Opening::Sequence(len) => to.serialize_seq(len).map(Progress::Sequence),
            Opening::Tuple(len) => to.serialize_tuple(len).map(Progress::Tuple),
            Opening::TupleStruct(name, len) => to
                .serialize_tuple_struct(name, len)
                .map(Progress::TupleStruct),
            Opening::TupleVariant((name, index, variant), len) => to
                .serialize_tuple_variant(name, index, variant, len)
                .map(Progress::TupleVariant),
            Opening::Map(len) => to.serialize_map(len).map(Progress::Map),
            Opening::Struct(name, len) => to.serialize_struct(name, len).map(Progress::Struct),
            Opening::StructVariant((name, index, variant), len) => to
                .serialize_struct_variant(name, index, variant, len)
                .map(Progress::StructVariant),
        })
    }

    fn member(&mut self, member: Piece<'_>) -> Result<(), ErasedError> {
        self.stash.keep(match (&mut self.stage, member) {
            (Progress::Sequence(to), Piece::Item(item)) => to.serialize_element(item),
            (Progress::Tuple(to), Piece::Item(item)) => to.serialize_element(item),
            (Progress::TupleStruct(to), Piece::Item(item)) => to.serialize_field(item),
            (Progress::TupleVariant(to), Piece::Item(item)) => to.serialize_field(item),
            (Progress::Map(to), Piece::Key(key)) => to.serialize_key(key),
            (Progress::Map(to), Piece::Item(value)) => to.serialize_value(value),
            (Progress::Struct(to), Piece::Field(name, part)) => to.serialize_field(name, part),
            (Progress::Struct(to), Piece::SkippedField(name)) => to.skip_field(name),
            (Progress::StructVariant(to), Piece::Field(name, part)) => {
                to.serialize_field(name, part)
            }
            (Progress::StructVariant(to), Piece::SkippedField(name)) => to.skip_field(name),
            _ => return Err(out_of_order()),
        })
    }

    fn close(&mut self) -> Result<(), ErasedError> {
        let done = match mem::replace(&mut self.stage, Progress::Failed) {
            Progress::Sequence(to) => to.end(),
            Progress::Tuple(to) => to.end(),
            Progress::TupleStruct(to) => to.end(),
            Progress::TupleVariant(to) => to.end(),
            Progress::Map(to) => to.end(),
            Progress::Struct(to) => to.end(),
            Progress::StructVariant(to) => to.end(),
            Progress::Ready(_) | Progress::Done(_) | Progress::Failed => return Err(out_of_order()),
        };
        self.advance(done.map(Progress::Done))
    }

    fn is_human_readable(&self) -> bool {
        matches!(&self.stage, Progress::Ready(serializer) if serializer.is_human_readable())
    }
}
