//! What `CREATE EXTERNAL TABLE` needs in order to read its files rightly.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;

use super::files::{Files, blocking, is_pipe, on_disk};
use super::listing::url_of;
use super::text::may_have_quoted_line_breaks;
use super::text::source::Source;
use super::watch::Watch;

const LINE_BREAKS: &str = "format.newlines_in_values";

/// Spools a pipe to disk, and keeps a local CSV file whole if it has line breaks in quotes.
pub async fn prepare(
    files: &Files,
    state: &SessionState,
    table: &mut CreateExternalTable,
    watch: &Arc<Watch>,
) -> Result<()> {
    if table.unbounded {
        return Ok(());
    }
    let mut local = vec![];
    for location in &mut table.locations {
        if is_pipe(location) {
            *location = files.spooled(location, watch).await?.to_string_lossy().into();
        }
        if table.file_type.eq_ignore_ascii_case("csv") && url_of(location).is_none() {
            local.extend(
                files
                    .list(state, location, &Arc::default())
                    .await
                    .into_iter()
                    .flat_map(|all| all.files),
            );
        }
    }
    if table.options.contains_key(LINE_BREAKS) {
        return Ok(());
    }
    let quote =
        table.options.get("format.quote").and_then(|quote| quote.bytes().next()).unwrap_or(b'"');
    let watch = Arc::clone(watch);
    let has_line_breaks = blocking(move || {
        let _pass = watch.begin(Some(local.iter().map(|file| file.meta.size).sum()));
        for file in local {
            // A compressed file is never cut, and a file that is not text fails when it is read.
            if let Ok(source) = Source::open(file.name, on_disk(&file.meta)?)
                && !source.compression.is_compressed()
                && may_have_quoted_line_breaks(&source, quote, &watch)?
            {
                return Ok(true);
            }
        }
        Ok(false)
    });
    if has_line_breaks.await? {
        table.options.insert(LINE_BREAKS.into(), "true".into());
    }
    Ok(())
}
