//! From a `TableProvider` to a table whose rows have numbers.
//!
//! A provider is known by the plan that it gives, so one of the user's own can wrap any of ours or
//! of DataFusion's. A node that we do not know may add, drop or change rows, and is never looked
//! through.

use std::collections::HashSet;

use datafusion::arrow::datatypes::Schema;
use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::execution::SessionState;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::TableProviderFilterPushDown::{Exact, Inexact, Unsupported};
use datafusion::object_store::path::Path;
use datafusion::physical_plan::filter::FilterExec;

use super::source::Numbering;
use crate::choose::Chooser;
use crate::lake::ParquetTable;
use crate::operators::fetch::Fetch;
use crate::operators::node::{Node, Plan};
use crate::table::Table;
use crate::table::file_set::{listing_of, parquet_listing};
use crate::table::files::{FileChoice, files_of, scans_in};

/// The partition columns of a provider that is known, with no scan, to be able to skip rows.
pub fn partition_columns_if_skippable(provider: &dyn TableProvider) -> Option<Vec<&str>> {
    match provider.downcast_ref::<ParquetTable>() {
        Some(table) => Some(table.partition_columns.iter().map(String::as_str).collect()),
        None => {
            let columns = &parquet_listing(provider)?.options().table_partition_cols;
            Some(columns.iter().map(|(name, _)| name.as_str()).collect())
        }
    }
}

/// The table behind the scan of every column of a [`ParquetTable`].
fn fetched_table(scan: &Plan) -> Option<&Table> {
    let Fetch { table, chooser, output, .. } = &scan.downcast_ref::<Node<Fetch>>()?.operator;
    let is_whole = output.iter().copied().eq(0..table.scan.schema().fields().len());
    (matches!(chooser, Chooser::All) && is_whole).then_some(table)
}

/// Files, by their store and their path there.
struct FileNames(HashSet<(ObjectStoreUrl, Path)>);

impl FileNames {
    fn name(scan: &FileScanConfig, file: &PartitionedFile) -> (ObjectStoreUrl, Path) {
        (scan.object_store_url.clone(), file.object_meta.location.clone())
    }

    /// All that a scan can take rows from, if that is known.
    fn read_by(scan: &Plan) -> Option<Self> {
        if let Some(filter) = scan.downcast_ref::<FilterExec>() {
            return Self::read_by(filter.input());
        }
        let scans = scans_in(fetched_table(scan).map_or(scan, |table| &table.scan))?;
        let names =
            scans.into_iter().flat_map(|own| files_of(own).map(move |file| Self::name(own, file)));
        Some(Self(names.collect()))
    }

    fn has(&self, scan: &FileScanConfig, file: &PartitionedFile) -> bool {
        self.0.contains(&Self::name(scan, file))
    }
}

/// The provider's table, and for each of `filters` whether all of its rows are known to pass.
/// `None` if the rows have no stable order that we know of.
pub async fn open(
    state: &SessionState,
    provider: &dyn TableProvider,
    filters: &[Expr],
    numbering: Numbering,
) -> Result<Option<(Table, Vec<bool>)>> {
    // The format reads the statistics itself, since DataFusion's error would not name a damaged
    // file.
    let mut state = state.clone();
    state.config_mut().options_mut().execution.collect_statistics = false;
    let support = provider.supports_filters_pushdown(&Vec::from_iter(filters)).ok();
    let support = support.filter(|all| all.len() == filters.len());
    let support = support.unwrap_or_else(|| vec![Unsupported; filters.len()]);
    // The providers that we know prune nothing that a table does not, but they can list less.
    let is_known = listing_of(provider).is_some() || provider.is::<ParquetTable>();
    let offered = filters.iter().zip(&support).filter(|(_, support)| match support {
        Exact => !is_known || numbering == Numbering::Any,
        Inexact => !is_known,
        Unsupported => false,
    });
    let offered: Vec<_> = offered.map(|(filter, _)| filter.clone()).collect();

    let table_of = async |scan: &Plan, only: Option<&FileNames>| {
        let names = |schema: &Schema| {
            Vec::from_iter(schema.fields().iter().map(|field| field.name().clone()))
        };
        if scans_in(scan).is_some() && names(&scan.schema()) != names(&provider.schema()) {
            return Ok(None);
        }
        if let Some(table) = fetched_table(scan) {
            return Ok(table.pruning.is_none().then(|| table.clone()));
        }
        let is_wanted = |scan: &_, file: &_| only.is_none_or(|only| only.has(scan, file));
        let is_stock = parquet_listing(provider).is_some();
        Table::of_scan(&state, scan.clone(), FileChoice { is_wanted: &is_wanted, is_stock }).await
    };
    let mut wanted = None;
    if numbering == Numbering::Any && !offered.is_empty() {
        let narrowed = provider.scan(&state, None, &offered, None).await?;
        if let Some(table) = table_of(&narrowed, None).await? {
            return Ok(Some((table, support.iter().map(|own| *own == Exact).collect())));
        }
        wanted = FileNames::read_by(&narrowed);
    }
    // A scan with a predicate does not show whether the provider has added one of its own. So the
    // rows are those of the scan with no filter, and the other only says which files matter.
    let whole = provider.scan(&state, None, &[], None).await?;
    let Some(mut table) = table_of(&whole, wanted.as_ref()).await? else { return Ok(None) };
    if numbering == Numbering::Stable && !offered.is_empty() && table.is_of_files() {
        wanted = FileNames::read_by(&provider.scan(&state, None, &offered, None).await?);
    }
    if let Some(wanted) = wanted {
        let is_wanted =
            |fragment| table.file(fragment).is_none_or(|own| wanted.has(own.scan, own.file));
        let blocks = table.fragments().filter(|blocks| is_wanted(blocks[0].fragment));
        table.blocks = blocks.flatten().copied().collect();
    }
    Ok(Some((table, vec![false; filters.len()])))
}
