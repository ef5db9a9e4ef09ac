//! Names the encoding of text: from its bytes, or from a user's word for it.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, MACINTOSH, SHIFT_JIS, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// `¢`, `£`, `¥`, `¼`, `½` and `¾` in Windows-1252. Most of them are letters in other code pages.
const WESTERN_SIGNS: [u8; 6] = [0xa2, 0xa3, 0xa5, 0xbc, 0xbd, 0xbe];

/// The encoding with this label. The web's labels are known, and Python's usual spellings of them.
pub fn named(label: &str) -> Option<&'static Encoding> {
    let label = label.to_lowercase().replace('_', "-");
    let known = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
    known(&label).or_else(|| match label.replace('-', "").as_str() {
        "utf8sig" => Some(UTF_8),
        "utf16" | "utf16le" => Some(UTF_16LE),
        "utf16be" => Some(UTF_16BE),
        "cp932" => Some(SHIFT_JIS),
        "macroman" => Some(MACINTOSH),
        joined => known(joined),
    })
}

/// With no byte-order mark, UTF-16 shows in the zero halves of its ASCII characters.
pub fn unmarked(start: &[u8]) -> &'static Encoding {
    let zeros = |half| start.iter().skip(half).step_by(2).filter(|byte| **byte == 0).count();
    match (zeros(0), zeros(1)) {
        (even, odd) if odd > 4 * even && 10 * odd > start.len() => UTF_16LE,
        (even, odd) if even > 4 * odd && 10 * even > start.len() => UTF_16BE,
        _ => UTF_8,
    }
}

/// Whether the byte at `at` is a sign that is no part of a word, as in `£5`, `(£)` and `£m`.
fn is_western_sign(bytes: &[u8], at: usize) -> bool {
    let is_letter = |byte: &u8| byte.is_ascii_alphabetic() || !byte.is_ascii();
    let stands_alone = || match &bytes[at + 1..] {
        [b'm' | b'k', rest @ ..] => !rest.first().is_some_and(is_letter),
        // A letter before a full stop may be an initial.
        rest => !rest.first().is_some_and(|next| is_letter(next) || *next == b'.'),
    };
    WESTERN_SIGNS.contains(&bytes[at])
        && !bytes[..at].last().is_some_and(is_letter)
        && stands_alone()
}

/// The likely code page of text that is not UTF-8.
pub fn code_page(bytes: &[u8]) -> &'static Encoding {
    // The detector scores only letters, so it would rather take `£` for the Polish `Ł`.
    let without_sign = |at| if is_western_sign(bytes, at) { b' ' } else { bytes[at] };
    let letters: Vec<_> = (0..bytes.len()).map(without_sign).collect();
    if letters.is_ascii() {
        return WINDOWS_1252;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&letters, false);
    detector.guess(None, Utf8Detection::Deny)
}
