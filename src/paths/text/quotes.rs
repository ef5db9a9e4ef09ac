//! Decides what a delimited file's quotes mean.
//!
//! Quotes are read as in RFC 4180, unless that reading finds faults and another finds none. So a
//! well-formed file is read once.

use std::sync::Arc;

use datafusion::common::Result;

use super::delimited::Survey;
use super::layout::TextLayout;
use super::options::ReadOptions;
use super::source::Source;
use crate::paths::watch::Watch;

const ESCAPED: &str = "has a backslash before a quote, which is taken for an escape. If so, use";
const UNQUOTED: &str = "has a quote that encloses no value, so all quotes are text. If so, use";
const STRAY: &str = "has a quote that encloses no value, so that value is read as it was typed. \
    With quote => '' all are. If the others are right, use";
const JOINED: &str = "opens a quote that joins it to lines which look like rows. \
    With quote => '' they are rows. If they are one value, use";

/// The survey with these options, if it finds no fault. It warns of the line at `offset`.
fn faultless<'a>(
    source: &'a Source,
    options: ReadOptions,
    offset: u64,
    finding: &str,
    watch: &Arc<Watch>,
) -> Option<Survey<'a>> {
    let mut survey =
        Survey::with_layout(source, TextLayout::of(source, options).ok()?, watch).ok()?;
    survey.warn(offset, finding, options);
    survey.rows.stray_quote.is_none().then_some(survey)
}

/// Surveys a file with the likeliest reading of its quotes that its options allow.
pub fn survey<'a>(source: &'a Source, watch: &Arc<Watch>) -> Result<Survey<'a>> {
    let (given, layout) = (source.options, TextLayout::of(source, source.options)?);
    let Some(quote) = layout.dialect.quote else {
        return Survey::with_layout(source, layout, watch);
    };
    // Most writers of tabs never quote. One that quotes its header does.
    let may_be_text =
        given.quote.is_none() && layout.dialect.separator == b'\t' && !layout.has_quoted_header;
    let usual = Survey::with_layout(source, layout, watch);
    let stray_quote = usual.as_ref().ok().and_then(|usual| usual.rows.stray_quote);
    if (usual.is_err() || stray_quote.is_some()) && given.escape.is_none() {
        let first = |sign: &[u8]| source.find(sign, watch).ok().flatten();
        let escaped = ReadOptions { escape: Some(Some(b'\\')), ..given };
        if let Some(offset) = first(&[b'\\', quote])
            && let Some(other) = faultless(source, escaped, offset, ESCAPED, watch)
        {
            return Ok(other);
        }
        let unquoted = ReadOptions { quote: Some(None), ..given };
        if may_be_text
            && let Some(offset) = stray_quote.or_else(|| first(&[quote]))
            && let Some(other) = faultless(source, unquoted, offset, UNQUOTED, watch)
        {
            return Ok(other);
        }
    }
    let mut usual = usual?;
    let joined = usual.rows.joined_lines().map(|offset| (offset, JOINED));
    let doubt = stray_quote.map(|offset| (offset, STRAY)).or(joined);
    if let Some((offset, finding)) = doubt.filter(|_| given.quote.is_none()) {
        usual.warn(offset, finding, ReadOptions { quote: Some(Some(quote)), ..given });
    }
    Ok(usual)
}
