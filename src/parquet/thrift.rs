//! Thrift's compact protocol, in which page headers, indexes and footers are written. The `parquet`
//! crate keeps its own reader private, and parses each of those only as a whole.

const MAX_DEPTH: usize = 16;
pub const LIST: u8 = 9;
pub const STRUCT: u8 = 12;

/// The reason that some bytes are not a Thrift value.
#[derive(Debug)]
pub enum ThriftError {
    TooShort,
    Invalid,
}

type Result<T> = std::result::Result<T, ThriftError>;

/// A struct's integer and Boolean fields by their ids.
pub type ThriftFields = [Option<i64>; 9];

/// The bytes that are still to be read.
pub struct Thrift<'a>(pub &'a [u8]);

impl Thrift<'_> {
    #[inline]
    fn pass(&mut self, bytes: u64) -> Result<()> {
        let bytes = usize::try_from(bytes).unwrap_or(usize::MAX);
        self.0.split_off(..bytes).map(drop).ok_or(ThriftError::TooShort)
    }

    #[inline]
    fn byte(&mut self) -> Result<u8> {
        self.0.split_off_first().copied().ok_or(ThriftError::TooShort)
    }

    #[inline]
    fn varint(&mut self) -> Result<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(ThriftError::Invalid)
    }

    #[inline]
    fn integer(&mut self) -> Result<i64> {
        self.varint().map(from_zigzag)
    }

    /// Moves `id` on to a struct's next field, and gives that field's type. `None` at the struct's
    /// end.
    #[inline]
    pub fn next_field(&mut self, id: &mut i64) -> Result<Option<u8>> {
        let tag = self.byte()?;
        if tag == 0 {
            return Ok(None);
        }
        *id = if tag >> 4 == 0 { self.integer()? } else { id.saturating_add(i64::from(tag >> 4)) };
        Ok(Some(tag & 15))
    }

    /// A list's length, and the type of its items.
    #[inline]
    pub fn list(&mut self) -> Result<(u64, u8)> {
        let tag = self.byte()?;
        Ok((if tag >> 4 == 15 { self.varint()? } else { u64::from(tag >> 4) }, tag & 15))
    }

    /// Passes over a field's value. Parquet has no sets and no maps.
    #[inline]
    pub fn skip(&mut self, kind: u8, depth: usize) -> Result<()> {
        match kind {
            1 | 2 => Ok(()),
            3 => self.pass(1),
            4..=6 => self.varint().map(drop),
            7 => self.pass(8),
            8 => self.varint().and_then(|length| self.pass(length)),
            LIST | STRUCT if depth < MAX_DEPTH => self.skip_nested(kind, depth + 1),
            _ => Err(ThriftError::Invalid),
        }
    }

    fn skip_nested(&mut self, kind: u8, depth: usize) -> Result<()> {
        if kind == LIST {
            // A Boolean field is all in its tag, but in a list it takes a byte.
            let (length, kind) = self.list()?;
            return (0..length).try_for_each(|_| self.skip(if kind < 3 { 3 } else { kind }, depth));
        }
        while let Some(kind) = self.next_field(&mut 0)? {
            self.skip(kind, depth)?;
        }
        Ok(())
    }

    /// Reads a struct. `inner` gets the structs directly inside it, by their ids.
    pub fn fields(&mut self, inner: &mut [ThriftFields]) -> Result<ThriftFields> {
        let (mut fields, mut id) = (ThriftFields::default(), 0);
        while let Some(kind) = self.next_field(&mut id)? {
            let index = usize::try_from(id).unwrap_or(usize::MAX);
            let value = match (kind, inner.get_mut(index)) {
                (1 | 2, _) => Some(i64::from(kind == 1)),
                (4..=6, _) => Some(self.integer()?),
                (STRUCT, Some(slot)) => {
                    self.fields(&mut []).map(|read| *slot = read).map(|()| None)?
                }
                _ => self.skip(kind, 0).map(|()| None)?,
            };
            fields.get_mut(index).into_iter().for_each(|slot| *slot = value);
        }
        Ok(fields)
    }

    /// The integers with these `ids`, of each struct in the list that comes next. Each must have
    /// them all.
    pub fn structs<const N: usize>(&mut self, ids: [usize; N]) -> Result<Vec<[i64; N]>> {
        let (length, kind) = self.list()?;
        let next = |_| {
            let fields = self.fields(&mut [])?;
            let is_whole = kind == STRUCT && ids.iter().all(|id| fields[*id].is_some());
            is_whole.then(|| ids.map(|id| fields[id].unwrap_or(0))).ok_or(ThriftError::Invalid)
        };
        (0..length).map(next).collect()
    }
}

#[inline]
pub fn from_zigzag(zigzag: u64) -> i64 {
    (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64)
}
