//! Rewrites a logical plan so that it reaches the scheduler whole.
//!
//! | DataFusion's serialization | so here |
//! | --- | --- |
//! | parses a column's table name anew, and takes `one.parquet` for a schema and a table | the name is quoted |
//! | drops the options of a `COPY` | they travel in its [`CopyFormat`] |
//! | drops the wildcards of a declared table, which then has all of a folder's files | they travel in [`Globbed`] |
//! | drops a window's `FILTER` and `IGNORE NULLS` | the query is refused |
//!
//! The rewritten plan is fit only to be serialized.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, GetExt, Result, TableReference, plan_err};
use datafusion::datasource::file_format::csv::CsvFormatFactory;
use datafusion::datasource::file_format::json::{JsonFormat, JsonFormatFactory};
use datafusion::datasource::file_format::parquet::ParquetFormatFactory;
use datafusion::datasource::file_format::{
    FileFormat, FileFormatFactory, file_type_to_format, format_as_file_type,
};
use datafusion::datasource::listing::{ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::dml::CopyTo;
use datafusion::logical_expr::expr::NullTreatment;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan, TableType, WindowFunctionDefinition};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::protobuf::CsvFormat;
use prost::Message;

use super::fetch_messages::damaged;
use super::file_set::{decode_listing, encode_listing};
use crate::table::file_set::listing_of;

pub const COPY_MAGIC: &[u8] = b"datafusion-sampling copy 1";
pub const GLOBS_MAGIC: &[u8] = b"datafusion-sampling globs 1";

fn quote(column: &mut Column) {
    if let Some(table) = &mut column.relation
        && TableReference::parse_str_normalized(&table.to_string(), true) != *table
    {
        *table = TableReference::bare(table.to_quoted_string());
    }
}

/// The expression with its tables' names in quotes, where they need those.
pub fn quoted(expr: Expr) -> Result<Transformed<Expr>> {
    expr.transform_up(|mut expr| {
        let Expr::Column(column) = &mut expr else { return Ok(Transformed::no(expr)) };
        quote(column);
        Ok(Transformed::yes(expr))
    })
}

/// Fails if the executors would give the expression another meaning, or none.
fn check(expr: &Expr) -> Result<TreeNodeRecursion> {
    let what = match expr {
        Expr::WindowFunction(call) if call.params.filter.is_some() => {
            "FILTER on a window function: put a CASE in its argument"
        }
        Expr::WindowFunction(call)
            if matches!(call.fun, WindowFunctionDefinition::WindowUDF(_))
                && call.params.null_treatment == Some(NullTreatment::IgnoreNulls) =>
        {
            "IGNORE NULLS on a window function"
        }
        Expr::ScalarFunction(call) if call.name() == "file_row_index" => "file_row_index()",
        _ => return Ok(TreeNodeRecursion::Continue),
    };
    plan_err!("a cluster cannot run {what}")
}

fn carry_options(copy: &mut CopyTo) -> Result<()> {
    let factory = file_type_to_format(&copy.file_type)?;
    let given = factory.downcast_ref::<ParquetFormatFactory>().and_then(|own| own.options.as_ref());
    if given.is_some_and(|own| own.crypto != Default::default())
        || copy.options.keys().any(|key| key.starts_with("format.crypto."))
    {
        return plan_err!(
            "a cluster cannot write encrypted Parquet, since the keys would travel in the clear"
        );
    }
    // The scheduler would take a relative path from its own working folder.
    copy.output_url = ListingTableUrl::parse(&copy.output_url)?.to_string();
    // A store's options may be secrets, and each server has its own.
    let mut options = std::mem::take(&mut copy.options);
    options.retain(|key, _| !key.starts_with("aws.") && !key.starts_with("gcp."));
    let is_known =
        |key: &str| key.split_once('.').is_none_or(|(of, _)| ["format", "execution"].contains(&of));
    if let Some(key) = options.keys().find(|key| !is_known(key)) {
        return plan_err!("COPY has no option '{key}'");
    }
    copy.file_type = format_as_file_type(Arc::new(CopyFormat { factory, options }));
    Ok(())
}

fn carry_globs(scan: &mut TableScan) -> Result<()> {
    let Ok(table) = source_as_provider(&scan.source) else { return Ok(()) };
    let json =
        listing_of(&*table).and_then(|own| own.options().format.downcast_ref::<JsonFormat>());
    // A scan does not tell that option, so it cannot be carried to the executors.
    if json.is_some_and(|own| !own.options().newline_delimited) {
        return plan_err!(
            "a cluster cannot read '{}', which is declared with newline_delimited false. In the shell, name its files by their path",
            scan.table_name
        );
    }
    if let Some(listing) = table.downcast_ref::<ListingTable>()
        && listing.table_paths().iter().any(|path| path.get_glob().is_some())
    {
        scan.source = provider_as_source(Arc::new(Globbed(listing.clone())));
    }
    Ok(())
}

/// The plan to serialize in place of this one.
pub fn portable(plan: &LogicalPlan) -> Result<LogicalPlan> {
    let rewrite = |mut plan: LogicalPlan| {
        plan.apply_expressions(|expr| expr.apply(check))?;
        match &mut plan {
            LogicalPlan::Copy(copy) => carry_options(copy)?,
            LogicalPlan::TableScan(scan) => carry_globs(scan)?,
            LogicalPlan::Unnest(unnest) => unnest.exec_columns.iter_mut().for_each(quote),
            _ => {}
        }
        Ok(Transformed::yes(match plan {
            // Mapping its expressions would look the quoted names up.
            LogicalPlan::Unnest(_) => plan,
            _ => plan.map_expressions(quoted)?.data,
        }))
    };
    Ok(plan.clone().transform_up_with_subqueries(rewrite)?.data)
}

/// On the scheduler, gives each `COPY` its options back.
pub fn with_copy_options(plan: &LogicalPlan) -> Result<LogicalPlan> {
    let restore = |mut plan: LogicalPlan| {
        if let LogicalPlan::Copy(copy) = &mut plan
            && let Some(own) = file_type_to_format(&copy.file_type)?.downcast_ref::<CopyFormat>()
        {
            (copy.file_type, copy.options) =
                (format_as_file_type(Arc::clone(&own.factory)), own.options.clone());
            return Ok(Transformed::yes(plan));
        }
        Ok(Transformed::no(plan))
    };
    Ok(plan.clone().transform_down(restore)?.data)
}

/// The format of a `COPY`, with its options.
#[derive(Debug)]
pub struct CopyFormat {
    factory: Arc<dyn FileFormatFactory>,
    options: HashMap<String, String>,
}

#[derive(Clone, PartialEq, Message)]
struct CopyMessage {
    /// The index of a [`stock_factories`] entry. Another factory is in `encoded`.
    #[prost(uint32, optional, tag = "1")]
    stock: Option<u32>,
    #[prost(bytes = "vec", tag = "2")]
    encoded: Vec<u8>,
    #[prost(map = "string, string", tag = "3")]
    options: HashMap<String, String>,
    /// The options of a factory for CSV. Ballista's codec would change their style of quoting.
    #[prost(message, optional, tag = "4")]
    csv: Option<CsvFormat>,
}

/// The factories that go by the session's settings. Serialized, they would go by the defaults.
fn stock_factories() -> [Arc<dyn FileFormatFactory>; 3] {
    [
        Arc::new(CsvFormatFactory::new()),
        Arc::new(JsonFormatFactory::new()),
        Arc::new(ParquetFormatFactory::new()),
    ]
}

impl CopyFormat {
    pub fn encode(&self, codec: &dyn LogicalExtensionCodec) -> Result<Vec<u8>> {
        let is_stock = [
            self.factory.downcast_ref::<CsvFormatFactory>().map(|own| own.options.is_none()),
            self.factory.downcast_ref::<JsonFormatFactory>().map(|own| own.options.is_none()),
            self.factory.downcast_ref::<ParquetFormatFactory>().map(|own| own.options.is_none()),
        ];
        let (stock, mut encoded) = (is_stock.iter().position(|own| *own == Some(true)), vec![]);
        if stock.is_none() {
            codec.try_encode_file_format(&mut encoded, Arc::clone(&self.factory))?;
        }
        let csv =
            self.factory.downcast_ref::<CsvFormatFactory>().and_then(|own| own.options.as_ref());
        let csv =
            csv.map(TryInto::try_into).transpose()?.map(|own| CsvFormat { options: Some(own) });
        Ok(CopyMessage {
            stock: stock.map(|own| own as u32),
            encoded,
            options: self.options.clone(),
            csv,
        }
        .encode_to_vec())
    }

    pub fn decode(
        bytes: &[u8],
        ctx: &TaskContext,
        codec: &dyn LogicalExtensionCodec,
    ) -> Result<Self> {
        let CopyMessage { stock, encoded, options, csv } =
            CopyMessage::decode(bytes).map_err(damaged)?;
        if let Some(csv) = csv.and_then(|own| own.options) {
            return Ok(Self {
                factory: Arc::new(CsvFormatFactory::new_with_options((&csv).try_into()?)),
                options,
            });
        }
        let stock = stock.and_then(|index| stock_factories().into_iter().nth(index as usize));
        Ok(Self {
            factory: stock.map_or_else(|| codec.try_decode_file_format(&encoded, ctx), Ok)?,
            options,
        })
    }
}

impl GetExt for CopyFormat {
    fn get_ext(&self) -> String {
        self.factory.get_ext()
    }
}

impl FileFormatFactory for CopyFormat {
    fn create(
        &self,
        state: &dyn Session,
        more: &HashMap<String, String>,
    ) -> Result<Arc<dyn FileFormat>> {
        self.factory.create(state, &self.options.clone().into_iter().chain(more.clone()).collect())
    }

    fn default(&self) -> Arc<dyn FileFormat> {
        self.factory.default()
    }
}

/// A listing whose paths have wildcards.
#[derive(Debug)]
pub struct Globbed(ListingTable);

#[derive(Clone, PartialEq, Message)]
struct GlobsMessage {
    #[prost(bytes = "bytes", tag = "1")]
    listing: bytes::Bytes,
    /// One for each path, and empty if it has no wildcards.
    #[prost(string, repeated, tag = "2")]
    globs: Vec<String>,
}

impl Globbed {
    pub fn encode(&self, codec: &dyn LogicalExtensionCodec) -> Result<Vec<u8>> {
        let glob = |path: &ListingTableUrl| {
            path.get_glob().as_ref().map(ToString::to_string).unwrap_or_default()
        };
        let globs = self.0.table_paths().iter().map(glob).collect();
        Ok(GlobsMessage { listing: encode_listing(Arc::new(self.0.clone()), codec)?, globs }
            .encode_to_vec())
    }

    pub fn decode(
        bytes: &[u8],
        ctx: &TaskContext,
        codec: &dyn LogicalExtensionCodec,
    ) -> Result<ListingTable> {
        let GlobsMessage { listing, globs } = GlobsMessage::decode(bytes).map_err(damaged)?;
        let listing = decode_listing(&listing, ctx, codec)?;
        let with_glob = |(path, glob): (&ListingTableUrl, String)| match glob.is_empty() {
            true => Ok(path.clone()),
            false => path.clone().with_glob(&glob),
        };
        let paths =
            listing.table_paths().iter().zip(globs).map(with_glob).collect::<Result<_>>()?;
        let (schema, options) = (listing.schema(), listing.options().clone());
        let stored = &schema.fields()[..schema.fields().len() - options.table_partition_cols.len()];
        let stored = Arc::new(Schema::new_with_metadata(stored, schema.metadata().clone()));
        let config = ListingTableConfig::new_with_multi_paths(paths).with_listing_options(options);
        let cache = ctx.runtime_env().cache_manager.get_file_statistic_cache();
        Ok(ListingTable::try_new(config.with_schema(stored))?.with_cache(cache))
    }
}

#[async_trait::async_trait]
impl TableProvider for Globbed {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        self.0.table_type()
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.0.scan(session, projection, filters, limit).await
    }
}
