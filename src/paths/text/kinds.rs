//! What a value's text can be read as, and the type that fits all of a column's values.

use datafusion::arrow::array::timezone::Tz;
use datafusion::arrow::compute::kernels::cast_utils::{Parser, string_to_datetime};
use datafusion::arrow::datatypes::{DataType, Date32Type, TimeUnit};

/// A bit set of the things that a text can be read as, which are the constants below.
pub type Kinds = u64;

pub const BOOLEAN: Kinds = 1;
pub const INTEGER: Kinds = 1 << 1;
pub const FLOAT: Kinds = 1 << 2;
pub const DECIMAL_COMMA: Kinds = 1 << 3;
/// Such as `1.234`, which beside decimal commas may be over a thousand.
pub const POINT_OR_THOUSANDS: Kinds = 1 << 4;
const DATE: Kinds = 1 << 5;
const SECONDS: Kinds = 1 << 6;
const MILLISECONDS: Kinds = 1 << 7;
const MICROSECONDS: Kinds = 1 << 8;
const NANOSECONDS: Kinds = 1 << 9;
/// A time that nanoseconds since 1970 cannot hold.
const FAR_TIME: Kinds = 1 << 10;
/// A word for a missing value.
pub const MISSING: Kinds = 1 << 11;
pub const LEADING_ZERO: Kinds = 1 << 12;
pub const TEXT: Kinds = 1 << 13;
/// Beside a kind of number: it cannot be a weight.
pub const NO_WEIGHT: Kinds = 1 << 14;
/// Beside a kind of number: it is an integer that a float would round.
pub const INEXACT: Kinds = 1 << 15;
/// Such as `1,234` beside semicolons, which may be over a thousand.
pub const COMMA_OR_THOUSANDS: Kinds = 1 << 16;
/// Beside a kind of time: it has no offset from UTC.
pub const NO_ZONE: Kinds = 1 << 17;
/// Beside a kind of time: the 16 bits of its offset in minutes, and above them the same bits
/// inverted. A column's times have one offset just if no bit is set in both halves.
const OFFSET: Kinds = (u32::MAX as Kinds) << 32;

pub const COMMAS: Kinds = DECIMAL_COMMA | COMMA_OR_THOUSANDS;
pub const TIMES: Kinds = DATE | SECONDS | MILLISECONDS | MICROSECONDS | NANOSECONDS | FAR_TIME;
const SHOWN_CHARACTERS: usize = 40;

pub fn is_missing(text: &[u8]) -> bool {
    ["NA", "N/A", "NULL", "#N/A"].iter().any(|word| text.eq_ignore_ascii_case(word.as_bytes()))
}

#[inline(always)]
fn digits(text: &[u8]) -> usize {
    text.iter().take_while(|byte| byte.is_ascii_digit()).count()
}

fn is_date(text: &[u8]) -> bool {
    str::from_utf8(text).is_ok_and(|text| Date32Type::parse(text).is_some())
}

fn offset_kind(minutes: i16) -> Kinds {
    Kinds::from(minutes as u16) << 32 | Kinds::from(!minutes as u16) << 48
}

/// What Arrow makes of a time whose last `zone` bytes name its zone. `None` if it is no time.
fn parsed_zone(text: &[u8], zone: usize) -> Option<Kinds> {
    let utc = "+00:00".parse::<Tz>().ok()?;
    let parse = |text| string_to_datetime(&utc, str::from_utf8(text).ok()?).ok();
    let instant = parse(text)?;
    if zone == 0 {
        return Some(NO_ZONE);
    }
    let on_the_clock = parse(&text[..text.len() - zone])?;
    Some(offset_kind((on_the_clock - instant).num_minutes().try_into().ok()?))
}

/// `text` starts with four digits and a hyphen.
#[inline(always)]
fn time_kind(text: &[u8]) -> Kinds {
    let pair = |at: usize| match text.get(at..at + 2) {
        Some([tens @ b'0'..=b'9', ones @ b'0'..=b'9']) => (tens - b'0') * 10 + (ones - b'0'),
        _ => u8::MAX,
    };
    let (month, day) = (pair(5), pair(8));
    let days = 30 + (month.wrapping_add(month / 8) & 1) - 2 * u8::from(month == 2);
    let is_usual = (1..=12).contains(&month) & (1..=days).contains(&day);
    if day == u8::MAX || text[7] != b'-' || !(is_usual || is_date(&text[..10])) {
        return TEXT;
    }
    let far = if (17..22).contains(&pair(0)) { 0 } else { FAR_TIME };
    let rest = match &text[10..] {
        [] => return DATE | NO_ZONE | far,
        [b'T' | b' ', _, _, b':', _, _, b':', _, _, rest @ ..] => rest,
        _ => return TEXT,
    };
    let (unit, zone) = match rest.strip_prefix(b".").map(|rest| (digits(rest), rest)) {
        None => (SECONDS, rest),
        Some((count @ 1..=3, rest)) => (MILLISECONDS, &rest[count..]),
        Some((count @ 4..=6, rest)) => (MICROSECONDS, &rest[count..]),
        Some((count @ 7..=9, rest)) => (NANOSECONDS, &rest[count..]),
        Some(_) => return TEXT,
    };
    let is_usual = pair(11) < 24 && pair(14) < 60 && pair(17) < 60;
    let (hours, minutes) = (|| pair(text.len() - 5), || pair(text.len() - 2));
    let zone = match zone {
        b"" if is_usual => Some(NO_ZONE),
        b"Z" if is_usual => Some(offset_kind(0)),
        [sign @ (b'+' | b'-'), _, _, b':', _, _] if is_usual && hours() < 24 && minutes() < 60 => {
            let offset = 60 * i16::from(hours()) + i16::from(minutes());
            Some(offset_kind(if *sign == b'-' { -offset } else { offset }))
        }
        _ => parsed_zone(text, zone.len()),
    };
    zone.map_or(TEXT, |zone| unit | far | zone)
}

/// `INEXACT` if a float would round this integer.
#[inline(always)]
pub fn exactness(magnitude: u128) -> Kinds {
    let fits = |bits: u128| bits >> f64::MANTISSA_DIGITS == 0;
    if fits(magnitude) || fits(magnitude >> magnitude.trailing_zeros()) { 0 } else { INEXACT }
}

/// `text` is an integer of over 15 digits.
fn long_integer_kind(text: &[u8], sign: Kinds) -> Kinds {
    let value = str::from_utf8(text).ok().and_then(|text| text.parse::<i64>().ok());
    value.map_or(TEXT, |value| INTEGER | sign | exactness(value.unsigned_abs().into()))
}

/// Whether a number is too large for a float, as the code `12E345` would be.
#[cold]
fn overflows(text: &[u8]) -> bool {
    String::from_utf8_lossy(text).replace(',', ".").parse().is_ok_and(f64::is_infinite)
}

fn word_kind(text: &[u8]) -> Kinds {
    match text {
        b"NaN" | b"nan" | b"inf" | b"-inf" | b"Inf" | b"-Inf" | b"Infinity" | b"-Infinity" => {
            FLOAT | NO_WEIGHT
        }
        _ if text.eq_ignore_ascii_case(b"true") || text.eq_ignore_ascii_case(b"false") => BOOLEAN,
        _ if is_missing(text) => MISSING,
        _ => TEXT,
    }
}

/// The kinds of `text`, which must not be empty. This agrees with Arrow's inference wherever that
/// loses nothing and the value parses.
#[inline(always)]
pub fn kind_of(text: &[u8], has_decimal_commas: bool) -> Kinds {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    let whole = digits(unsigned);
    let sign = if unsigned.len() < text.len() { NO_WEIGHT } else { 0 };
    let has_leading_zero = whole > 1 && unsigned[0] == b'0';
    let (kind, rest) = match &unsigned[whole..] {
        [] if whole == 0 => return TEXT,
        [] if has_leading_zero => return LEADING_ZERO,
        [] if whole < 16 => return INTEGER | sign,
        [] => return long_integer_kind(text, sign),
        [b'-', ..] if whole == 4 && unsigned.len() == text.len() => return time_kind(text),
        [b'.', rest @ ..] => (FLOAT, rest),
        [b',', rest @ ..] if has_decimal_commas && digits(rest) > 0 => (DECIMAL_COMMA, rest),
        rest @ [b'e' | b'E', ..] if whole > 0 => (FLOAT, rest),
        _ => return word_kind(text),
    };
    let fraction = digits(rest);
    let is_number = match &rest[fraction..] {
        [] => whole < 300 || !overflows(text),
        [b'e' | b'E', b'+' | b'-', power @ ..] | [b'e' | b'E', power @ ..] => {
            !power.is_empty()
                && digits(power) == power.len()
                && (power.len() < 3 && whole < 200 || !overflows(text))
        }
        _ => false,
    };
    let may_be_thousands = || rest.len() == 3 && fraction == 3 && (1..=3).contains(&whole);
    match kind {
        _ if !is_number || whole + fraction == 0 => TEXT,
        _ if has_leading_zero => LEADING_ZERO,
        FLOAT if has_decimal_commas && may_be_thousands() && unsigned[0] != b'0' => {
            POINT_OR_THOUSANDS | sign
        }
        DECIMAL_COMMA if may_be_thousands() && unsigned[0] != b'0' => COMMA_OR_THOUSANDS | sign,
        _ if whole >= 16 && rest.iter().all(|byte| *byte == b'0') => {
            let integer = str::from_utf8(&unsigned[..whole]).ok().and_then(|own| own.parse().ok());
            kind | sign | integer.map_or(0, exactness)
        }
        _ => kind | sign,
    }
}

/// A value, and the byte of its file where its row starts.
#[derive(Clone, Debug)]
pub struct Example {
    pub kind: Kinds,
    pub file: usize,
    pub offset: u64,
    pub value: String,
}

/// The kinds that a column has shown, each with its first value.
#[derive(Clone, Debug, Default)]
pub struct SeenKinds {
    pub kinds: Kinds,
    pub examples: Vec<Example>,
}

impl SeenKinds {
    #[inline(always)]
    pub fn add(&mut self, kind: Kinds, text: &[u8], offset: u64) {
        if self.kinds & kind != kind {
            self.add_new(kind, text, offset);
        }
    }

    #[cold]
    fn add_new(&mut self, kind: Kinds, text: &[u8], offset: u64) {
        let start = &text[..text.len().min(4 * SHOWN_CHARACTERS)];
        let value = String::from_utf8_lossy(start).chars().take(SHOWN_CHARACTERS).collect();
        self.kinds |= kind;
        self.examples.push(Example { kind, file: 0, offset, value });
    }

    /// Adds what comes later, in the file with the index `file`.
    pub fn merge(&mut self, later: &Self, file: usize) {
        for example in &later.examples {
            if self.kinds & example.kind != example.kind {
                self.kinds |= example.kind;
                self.examples.push(Example { file, ..example.clone() });
            }
        }
    }

    /// The type that fits all of the column's values. `beside_decimal_commas` says that some column
    /// of the table has decimal commas.
    pub fn data_type(&self, beside_decimal_commas: bool) -> DataType {
        let kinds = self.kinds & !(MISSING | NO_WEIGHT | NO_ZONE | OFFSET);
        let is_within = |allowed: Kinds| kinds != 0 && kinds & !allowed == 0;
        let has_sure_points = kinds & FLOAT != 0 || !beside_decimal_commas;
        match kinds {
            0 if self.kinds == 0 => DataType::Null,
            BOOLEAN => DataType::Boolean,
            _ if is_within(INTEGER | INEXACT) => DataType::Int64,
            _ if is_within(INTEGER | COMMAS) => DataType::Float64,
            _ if is_within(INTEGER | FLOAT | POINT_OR_THOUSANDS) && has_sure_points => {
                DataType::Float64
            }
            _ if is_within(DATE | FAR_TIME) => DataType::Date32,
            _ if is_within(TIMES) => {
                let unit = match kinds & !FAR_TIME {
                    NANOSECONDS.. if kinds & FAR_TIME == 0 => TimeUnit::Nanosecond,
                    MICROSECONDS.. => TimeUnit::Microsecond,
                    MILLISECONDS.. => TimeUnit::Millisecond,
                    _ => TimeUnit::Second,
                };
                DataType::Timestamp(unit, self.zone().map(Into::into))
            }
            _ => DataType::Utf8,
        }
    }

    /// The offset that all of a column's times have, if it is whole hours, or else UTC.
    fn zone(&self) -> Option<String> {
        let (bits, inverted) = ((self.kinds >> 32) as u16, (self.kinds >> 48) as u16);
        let (hours, minutes) = (bits as i16 / 60, bits as i16 % 60);
        // Polars refuses a column with any other offset, such as India's.
        let is_kept = bits & inverted == 0 && minutes == 0 && (-12..=14).contains(&hours);
        (self.kinds & OFFSET != 0).then(|| format!("{:+03}:00", if is_kept { hours } else { 0 }))
    }

    /// The first value that has any of these kinds.
    pub fn first_of(&self, kinds: Kinds) -> Option<&Example> {
        self.examples.iter().find(|example| example.kind & kinds != 0)
    }

    /// The value that best shows why a column is text.
    pub fn witness(&self) -> Option<&Example> {
        let of = |kind| self.first_of(kind);
        let odd_one = || self.examples.iter().rfind(|example| example.kind != MISSING);
        [TEXT, LEADING_ZERO, POINT_OR_THOUSANDS, INEXACT].into_iter().find_map(of).or_else(odd_one)
    }

    /// Whether someone could take this column of text for numbers or times.
    pub fn looks_typed(&self) -> bool {
        let has_number = |example: &Example| {
            let count = |test: fn(char) -> bool| example.value.chars().filter(|c| test(*c)).count();
            count(char::is_numeric) > 0 && 3 * count(char::is_numeric) >= count(char::is_alphabetic)
        };
        self.kinds & !(TEXT | MISSING | BOOLEAN) != 0 || self.witness().is_some_and(has_number)
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::csv::ReaderBuilder;
    use datafusion::arrow::csv::reader::Format;
    use datafusion::arrow::datatypes::{Field, Schema};

    use super::*;
    use crate::sampler::random::derive;

    #[test]
    fn a_value_has_the_type_that_arrow_gives_it_unless_that_would_fail_or_change_it() {
        let values = [
            "-12",
            "1.5e-3",
            ".5",
            "5.",
            "1E5",
            "9223372036854775807",
            "TRUE",
            "NaN",
            "-inf",
            "2024-02-29",
            "2026-12-31T23:59:59",
            "2026-04-30 00:00:00.123456",
            "0001-01-01",
            "2026-01-01T10:00:00.5+02:00",
            "2026-01-01 10:00:00.1234567Z",
        ];
        let mut typed = 0;
        for case in 0..6000 {
            let mut text = values[case as usize % values.len()].as_bytes().to_vec();
            let (at, byte) = (derive(case, 0) as usize % text.len(), derive(case, 1) as usize);
            match case / 15 % 4 {
                0 => drop(text.remove(at)),
                1 => text.insert(at, b"0139-+.e:"[byte % 9]),
                2 => text[at] = b"0123456789-+.eT:"[byte % 16],
                _ => {}
            }
            let mut seen = SeenKinds::default();
            seen.add(kind_of(&text, false), &text, 0);
            let reads_as = |data_type: &DataType| {
                let schema = Schema::new(vec![Field::new("", data_type.clone(), true)]);
                ReaderBuilder::new(schema.into()).build(&text[..]).unwrap().all(|rows| rows.is_ok())
            };
            let (ours, shown) = (seen.data_type(false), String::from_utf8_lossy(&text));
            let theirs = Format::default().infer_schema(&text[..], None).unwrap().0;
            let theirs = theirs.field(0).data_type();
            assert!(reads_as(&ours), "{shown} as {ours}");
            let ours = match ours {
                DataType::Timestamp(unit, _) => DataType::Timestamp(unit, None),
                other => other,
            };
            let may_differ = seen.kinds & (LEADING_ZERO | FAR_TIME) != 0
                || overflows(&text)
                || !reads_as(theirs);
            assert!(&ours == theirs || may_differ, "{shown}: {ours} and {theirs}");
            typed += usize::from(ours != DataType::Utf8);
        }
        assert!((2000..5000).contains(&typed), "{typed}");
    }
}
