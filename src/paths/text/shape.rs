//! The keys and the kinds of value that JSON records have shown, and the Arrow type that fits them.

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap};
use std::fmt;

use datafusion::arrow::datatypes::{DataType, Field, Fields};
use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::kinds::{
    BOOLEAN, FLOAT, INEXACT, INTEGER, Kinds, MISSING, NO_WEIGHT, SeenKinds, TEXT, exactness,
    is_missing,
};

/// More keys than this are data, such as ids, and each would cost a column in every batch.
const MAX_KEYS: usize = 20_000;

/// A summary of all the JSON values at one position in the records, from which their type follows.
#[derive(Clone, Debug, Default)]
pub struct JsonShape {
    /// The kinds of the values that are neither objects nor arrays.
    pub seen: SeenKinds,
    object: Option<Object>,
    items: Option<Box<JsonShape>>,
}

#[derive(Clone, Debug, Default)]
struct Object {
    members: Vec<Member>,
    by_name: HashMap<String, usize>,
}

#[derive(Clone, Debug)]
struct Member {
    name: String,
    /// The file and the offset of the first record that has it.
    first: (usize, u64),
    shape: JsonShape,
}

impl Object {
    fn index_of(&mut self, name: &str, first: (usize, u64)) -> usize {
        self.by_name.get(name).copied().unwrap_or_else(|| {
            self.by_name.insert(name.into(), self.members.len());
            self.members.push(Member { name: name.into(), first, shape: JsonShape::default() });
            self.members.len() - 1
        })
    }

    /// In Arrow's order: by the first record that has them, and then by name.
    fn in_order(&self) -> Vec<&Member> {
        let mut members: Vec<_> = self.members.iter().collect();
        members.sort_by_key(|member| (member.first, &member.name));
        members
    }
}

pub fn too_many_keys() -> String {
    format!("an object has over {MAX_KEYS} different keys, and each would be a column")
}

impl JsonShape {
    /// Adds what comes later, in the file with the index `file`. False if there are too many keys.
    pub fn merge(&mut self, later: &Self, file: usize) -> bool {
        self.seen.merge(&later.seen, file);
        let mut fits = later
            .items
            .as_ref()
            .is_none_or(|items| self.items.get_or_insert_default().merge(items, file));
        if let Some(other) = &later.object {
            let own = self.object.get_or_insert_default();
            for member in &other.members {
                let index = own.index_of(&member.name, (file, member.first.1));
                fits &= own.members[index].shape.merge(&member.shape, file);
            }
            fits &= own.members.len() <= MAX_KEYS;
        }
        fits
    }

    pub fn members(&self) -> impl Iterator<Item = (&str, &Self)> {
        self.object
            .iter()
            .flat_map(Object::in_order)
            .map(|member| (member.name.as_str(), &member.shape))
    }

    pub fn fields(&self) -> Fields {
        self.members().map(|(name, shape)| Field::new(name, shape.data_type(), true)).collect()
    }

    /// Values that have nothing else in common are all text, written as JSON.
    fn is_text(&self) -> bool {
        let forms = [self.seen.kinds != 0, self.object.is_some(), self.items.is_some()];
        forms.into_iter().filter(|form| *form).count() > 1
            || self.seen.data_type(false) == DataType::Utf8
    }

    pub fn data_type(&self) -> DataType {
        match &self.items {
            _ if self.is_text() => DataType::Utf8,
            Some(items) => DataType::new_list(items.data_type(), true),
            None if self.object.is_some() => DataType::Struct(self.fields()),
            None => self.seen.data_type(false),
        }
    }

    /// Whether Arrow's reader takes every value as it is written.
    pub fn is_clean(&self) -> bool {
        if self.is_text() {
            return self.seen.kinds & !(TEXT | MISSING) == 0
                && self.object.is_none()
                && self.items.is_none();
        }
        self.seen.kinds & MISSING == 0
            && self.items.as_ref().is_none_or(|items| items.is_clean())
            && self
                .object
                .iter()
                .flat_map(|object| &object.members)
                .all(|member| member.shape.is_clean())
    }

    /// Finds the integers of over 64 bits in the text of a `value` that has been added. The parser
    /// hands them over as floats, which may round them.
    pub fn add_huge_integers(&mut self, value: &RawValue, offset: u64) -> serde_json::Result<()> {
        let text = value.get();
        match (text.as_bytes()[0], &mut self.object, &mut self.items) {
            (b'{', Some(object), _) => {
                for (name, value) in serde_json::from_str::<BTreeMap<String, &RawValue>>(text)? {
                    let Some(index) = object.by_name.get(&name) else { continue };
                    object.members[*index].shape.add_huge_integers(value, offset)?;
                }
            }
            (b'[', _, Some(items)) => {
                for value in serde_json::from_str::<Vec<&RawValue>>(text)? {
                    items.add_huge_integers(value, offset)?;
                }
            }
            _ => {
                let digits = text.trim_start_matches('-');
                if digits.bytes().all(|byte| byte.is_ascii_digit()) {
                    self.seen.add(
                        digits.parse().map_or(INEXACT, exactness),
                        text.as_bytes(),
                        offset,
                    );
                }
            }
        }
        Ok(())
    }

    /// Writes `value` so that it has this shape's type.
    pub fn write(&self, value: &RawValue, to: &mut Vec<u8>) -> serde_json::Result<()> {
        let text = value.get();
        let finish = |to: &mut Vec<u8>, bracket| {
            to.pop_if(|last| *last == b',');
            to.push(bracket);
        };
        match (text.as_bytes()[0], &self.object, &self.items) {
            (b'n', ..) => to.extend(b"null"),
            (b'"', ..) => to.extend(if self.is_text() { text } else { "null" }.bytes()),
            _ if self.is_text() => serde_json::to_writer(to, text)?,
            (b'{', Some(object), _) => {
                to.push(b'{');
                for (name, value) in serde_json::from_str::<BTreeMap<String, &RawValue>>(text)? {
                    let Some(index) = object.by_name.get(&name) else { continue };
                    serde_json::to_writer(&mut *to, &name)?;
                    to.push(b':');
                    object.members[*index].shape.write(value, to)?;
                    to.push(b',');
                }
                finish(to, b'}');
            }
            (b'[', _, Some(items)) => {
                to.push(b'[');
                for value in serde_json::from_str::<Vec<&RawValue>>(text)? {
                    items.write(value, to)?;
                    to.push(b',');
                }
                finish(to, b']');
            }
            _ => to.extend(text.bytes()),
        }
        Ok(())
    }
}

/// A serde visitor that adds one value of the record at `offset` to a shape, and builds nothing.
pub struct ShapeVisitor<'a> {
    pub shape: &'a mut JsonShape,
    pub offset: u64,
    /// Set when a float is met that may have been written as an integer.
    pub has_huge_float: &'a Cell<bool>,
}

impl ShapeVisitor<'_> {
    fn scalar<E>(self, kind: Kinds, value: impl ToString) -> Result<(), E> {
        if self.shape.seen.kinds & kind != kind {
            self.shape.seen.add(kind, value.to_string().as_bytes(), self.offset);
        }
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for ShapeVisitor<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for ShapeVisitor<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a value")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_bool<E>(self, value: bool) -> Result<(), E> {
        self.scalar(BOOLEAN, value)
    }

    fn visit_i64<E>(self, value: i64) -> Result<(), E> {
        let kind = if value < 0 { INTEGER | NO_WEIGHT } else { INTEGER };
        self.scalar(kind | exactness(value.unsigned_abs().into()), value)
    }

    fn visit_u64<E>(self, value: u64) -> Result<(), E> {
        let kind = if i64::try_from(value).is_ok() { INTEGER } else { FLOAT };
        self.scalar(kind | exactness(value.into()), value)
    }

    fn visit_f64<E>(self, value: f64) -> Result<(), E> {
        if value.abs() > 9e18 && self.shape.seen.kinds & INEXACT == 0 {
            self.has_huge_float.set(true);
        }
        self.scalar(if value < 0.0 { FLOAT | NO_WEIGHT } else { FLOAT }, value)
    }

    fn visit_str<E>(self, value: &str) -> Result<(), E> {
        self.scalar(if is_missing(value.as_bytes()) { MISSING } else { TEXT }, value)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let Self { shape, offset, has_huge_float } = self;
        let shape = shape.items.get_or_insert_default();
        while items.next_element_seed(ShapeVisitor { shape, offset, has_huge_float })?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let Self { shape, offset, has_huge_float } = self;
        let object = shape.object.get_or_insert_default();
        let mut expected = 0;
        while let Some(index) = members.next_key_seed(KeyFinder { object, expected, offset })? {
            if index >= MAX_KEYS {
                return Err(Error::custom(too_many_keys()));
            }
            let shape = &mut object.members[index].shape;
            members.next_value_seed(ShapeVisitor { shape, offset, has_huge_float })?;
            expected = index + 1;
        }
        Ok(())
    }
}

/// A serde visitor that finds a key's index. Most records list their keys in one order, which
/// spares a hash.
struct KeyFinder<'a> {
    object: &'a mut Object,
    expected: usize,
    offset: u64,
}

impl<'de> DeserializeSeed<'de> for KeyFinder<'_> {
    type Value = usize;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<usize, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for KeyFinder<'_> {
    type Value = usize;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a key")
    }

    fn visit_str<E>(self, name: &str) -> Result<usize, E> {
        Ok(match self.object.members.get(self.expected) {
            Some(member) if member.name == name => self.expected,
            _ => self.object.index_of(name, (0, self.offset)),
        })
    }
}
