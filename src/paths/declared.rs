//! What `CREATE EXTERNAL TABLE` needs in order to read its files rightly.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;

use super::files::{PathOpener, blocking, is_pipe, on_disk};
use super::listing::{DELTA, url_of, warn_of_table};
use super::parquet_columns::ParquetColumns;
use super::table::table_of;
use super::text::may_have_quoted_line_breaks;
use super::text::source::Source;
use super::watch::Watch;
use crate::table::file_set::listing_of;

const LINE_BREAKS: &str = "format.newlines_in_values";

/// Gives a table of local Parquet files the types that a path to them would have.
async fn widen(
    files: &PathOpener,
    state: &SessionState,
    table: &mut CreateExternalTable,
    watch: &Watch,
) -> Result<()> {
    let [location] = &table.locations[..] else { return Ok(()) };
    let mut listing = files.list(state, location, &Arc::default()).await?;
    if listing.files.is_empty() {
        return Ok(());
    }
    let plain = listing.plain.take();
    let columns = ParquetColumns::of(state, &listing, table.options.clone(), watch).await?;
    table.options = columns.options;
    let Some((url, extension)) =
        plain.filter(|_| columns.is_widened && table.schema.fields().is_empty())
    else {
        return Ok(());
    };
    let found = table_of(listing, columns.contents, None)?;
    let keys = listing_of(&*found).into_iter().flat_map(|own| &own.options().table_partition_cols);
    let keys: Vec<_> = keys.map(|(name, _)| name.clone()).collect();
    if table.table_partition_cols.is_empty() || table.table_partition_cols == keys {
        // Once it is given the columns, DataFusion takes every file of a folder for data.
        if url.is_collection() && url.get_glob().is_none() {
            table.locations = vec![format!("{}/*.{extension}", location.trim_end_matches('/'))];
        }
        (table.schema, table.table_partition_cols) = (Arc::new(found.schema().try_into()?), keys);
    }
    Ok(())
}

/// Spools a pipe to disk, widens the types of local Parquet files, and keeps a local CSV file whole
/// if it has line breaks in quotes.
pub async fn prepare(
    files: &PathOpener,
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
        // A store may need the statement's own options, which are not yet applied.
        if url_of(location).is_none() && files.has_delta_log(state, location).await? {
            warn_of_table(location, DELTA, watch);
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
    let is_local = table.locations.iter().all(|location| url_of(location).is_none());
    if table.file_type.eq_ignore_ascii_case("parquet") && is_local {
        // DataFusion reads the same footers next, and reports what is wrong with them.
        _ = widen(files, state, table, watch).await;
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
