//! Passes what a [`Part`] shows on to a real serializer.

use std::mem;

use serde::ser::{
    Error as _, SerializeMap, SerializeSeq, SerializeStruct, SerializeStructVariant,
    SerializeTuple, SerializeTupleStruct, SerializeTupleVariant,
};
use serde::{Serialize, Serializer};

use super::{Container, Failure, Member, Part, Stash, Viewer, Whole, out_of_order};
use crate::base::types::SetMembers;

impl Serialize for dyn Part + '_ {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut writing = Writing {
            stage: Stage::Ready(serializer),
            stash: Stash(None),
        };
        let done = self.show(&mut writing).and_then(|()| match writing.stage {
            Stage::Done(done) => Ok(done),
            _ => Err(out_of_order()),
        });
        writing.stash.explain(done, S::Error::custom)
    }
}

struct Writing<S: Serializer> {
    stage: Stage<S>,
    stash: Stash<S::Error>,
}

enum Stage<S: Serializer> {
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
    fn start(&mut self) -> Result<S, Failure> {
        match mem::replace(&mut self.stage, Stage::Failed) {
            Stage::Ready(serializer) => Ok(serializer),
            _ => Err(out_of_order()),
        }
    }

    fn advance(&mut self, next: Result<Stage<S>, S::Error>) -> Result<(), Failure> {
        self.stage = self.stash.keep(next)?;
        Ok(())
    }
}

impl<S: Serializer> Viewer for Writing<S> {
    fn whole(&mut self, whole: Whole<'_>) -> Result<(), Failure> {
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
        self.advance(done.map(Stage::Done))
    }

    fn open(&mut self, container: Container) -> Result<(), Failure> {
        let to = self.start()?;
        self.advance(match container {
            Container::Sequence(len) => to.serialize_seq(len).map(Stage::Sequence),
            Container::Tuple(len) => to.serialize_tuple(len).map(Stage::Tuple),
            Container::TupleStruct(name, len) => {
                to.serialize_tuple_struct(name, len).map(Stage::TupleStruct)
            }
            Container::TupleVariant((name, index, variant), len) => to
                .serialize_tuple_variant(name, index, variant, len)
                .map(Stage::TupleVariant),
            Container::Map(len) => to.serialize_map(len).map(Stage::Map),
            Container::Struct(name, len) => to.serialize_struct(name, len).map(Stage::Struct),
            Container::StructVariant((name, index, variant), len) => to
                .serialize_struct_variant(name, index, variant, len)
                .map(Stage::StructVariant),
        })
    }

    fn member(&mut self, member: Member<'_>) -> Result<(), Failure> {
        self.stash.keep(match (&mut self.stage, member) {
            (Stage::Sequence(to), Member::Item(item)) => to.serialize_element(item),
            (Stage::Tuple(to), Member::Item(item)) => to.serialize_element(item),
            (Stage::TupleStruct(to), Member::Item(item)) => to.serialize_field(item),
            (Stage::TupleVariant(to), Member::Item(item)) => to.serialize_field(item),
            (Stage::Map(to), Member::Key(key)) => to.serialize_key(key),
            (Stage::Map(to), Member::Item(value)) => to.serialize_value(value),
            (Stage::Struct(to), Member::Field(name, part)) => to.serialize_field(name, part),
            (Stage::Struct(to), Member::SkippedField(name)) => to.skip_field(name),
            (Stage::StructVariant(to), Member::Field(name, part)) => to.serialize_field(name, part),
            (Stage::StructVariant(to), Member::SkippedField(name)) => to.skip_field(name),
            _ => return Err(out_of_order()),
        })
    }

    fn close(&mut self) -> Result<(), Failure> {
        let done = match mem::replace(&mut self.stage, Stage::Failed) {
            Stage::Sequence(to) => to.end(),
            Stage::Tuple(to) => to.end(),
            Stage::TupleStruct(to) => to.end(),
            Stage::TupleVariant(to) => to.end(),
            Stage::Map(to) => to.end(),
            Stage::Struct(to) => to.end(),
            Stage::StructVariant(to) => to.end(),
            Stage::Ready(_) | Stage::Done(_) | Stage::Failed => return Err(out_of_order()),
        };
        self.advance(done.map(Stage::Done))
    }

    fn is_human_readable(&self) -> bool {
        matches!(&self.stage, Stage::Ready(serializer) if serializer.is_human_readable())
    }
}
