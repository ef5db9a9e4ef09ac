//! Sizes on the command line.

/// The bytes of a size such as `512m`, or else how to write one.
pub fn parse_bytes(text: &str) -> Result<usize, String> {
    let text = text.to_ascii_lowercase();
    let digits = text.trim_end_matches(char::is_alphabetic);
    let unit = &text[digits.len()..];
    let power = ["", "k", "m", "g", "t"]
        .iter()
        .position(|known| *known == unit.strip_suffix('b').unwrap_or(unit));
    let bytes = power.and_then(|power| {
        digits.parse::<usize>().ok()?.checked_mul(1024usize.checked_pow(power as u32)?)
    });
    bytes.ok_or_else(|| "use a whole number with an optional k, m, g or t, such as 512m".into())
}
