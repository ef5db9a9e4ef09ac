//! A provider of a list of Parquet files.

use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::cast::as_boolean_array;
use datafusion::common::{DFSchema, Result, ScalarValue, plan_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileScanConfig, FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::TableProviderFilterPushDown::{self, Exact, Inexact, Unsupported};
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::object_store::ObjectMeta;
use datafusion::object_store::path::Path;
use datafusion::physical_expr::conjunction_opt;
use datafusion::physical_plan::ExecutionPlan;

use crate::choose::Chooser;
use crate::columns::batches::batch_of;
use crate::columns::layout::map_child_fields;
use crate::options::pushdown_is_on;
use crate::parquet::mapping::{ColumnMapping, StoredAs};
use crate::strategy::chain::is_row_function;
use crate::strategy::chosen_rows::ChosenRows;
use crate::table::manifest::{Entry, Manifest};

/// One file of a [`ParquetTable`].
#[derive(Clone, Debug)]
pub struct DataFile {
    location: Path,
    size: u64,
    partition_values: Vec<ScalarValue>,
    pub(crate) entry: Entry,
}

impl DataFile {
    /// A file of `size` bytes, at `location` in the table's object store.
    pub fn new(location: Path, size: u64) -> Self {
        Self { location, size, partition_values: vec![], entry: Entry::default() }
    }

    /// The number of rows in the file, with the deleted ones. Without it, each query reads the
    /// file's footer.
    #[must_use]
    pub fn with_rows(mut self, rows: u64) -> Self {
        self.entry.rows = Some(rows);
        self
    }

    /// The file's value of each of the table's partition columns, in their order.
    #[must_use]
    pub fn with_partition_values(self, partition_values: Vec<ScalarValue>) -> Self {
        Self { partition_values, ..self }
    }

    /// The positions of the rows that are no part of the table. They count from 0 in the file, and
    /// may come in any order.
    #[must_use]
    pub fn with_deleted_rows(mut self, positions: impl IntoIterator<Item = u64>) -> Self {
        let listed = &mut self.entry.deleted.listed;
        listed.extend(positions);
        listed.sort_unstable();
        listed.dedup();
        self
    }
}

/// A table of listed Parquet files, less their deleted rows.
///
/// Rows are numbered through the files in the order of their paths, so a seed gives the same rows
/// however the list is ordered. Columns are found by name, and one that a file lacks is NULL.
///
/// ```
/// use std::sync::Arc;
///
/// use datafusion::arrow::datatypes::{DataType, Field, Schema};
/// use datafusion::execution::object_store::ObjectStoreUrl;
/// use datafusion::object_store::{ObjectStoreExt, memory::InMemory};
/// use datafusion::prelude::SessionContext;
/// use datafusion_sampling::lake::{DataFile, ParquetTable};
///
/// # #[tokio::main]
/// # async fn main() -> datafusion::common::Result<()> {
/// let mut ctx = SessionContext::new();
/// datafusion_sampling::register_all(&mut ctx)?;
/// let (url, store) = (ObjectStoreUrl::parse("memory://lake")?, Arc::new(InMemory::new()));
/// ctx.register_object_store(url.as_ref(), store.clone());
/// ctx.sql("COPY (SELECT * FROM range(10)) TO 'memory://lake/a.parquet'").await?.collect().await?;
///
/// let file = store.head(&"a.parquet".into()).await?;
/// let file = DataFile::new(file.location, file.size).with_rows(10).with_deleted_rows(0..7);
/// let schema = Arc::new(Schema::new(vec![Field::new("value", DataType::Int64, true)]));
/// ctx.register_table("t", Arc::new(ParquetTable::try_new(url, schema, &[], vec![file])?))?;
/// assert_eq!(ctx.sql("SELECT * FROM t TABLESAMPLE (5 ROWS)").await?.count().await?, 3);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct ParquetTable {
    pub(crate) store: ObjectStoreUrl,
    pub(crate) schema: SchemaRef,
    pub(crate) partition_columns: Vec<String>,
    /// In order, each with its [`Entry`].
    pub(crate) files: Arc<[PartitionedFile]>,
    pub(crate) mapping: ColumnMapping,
    /// The path of the Delta table whose latest version this was, and when.
    #[cfg_attr(not(feature = "paths"), expect(dead_code))]
    pub(crate) latest_at: Option<(String, Instant)>,
}

/// A table format's field, less its notes on how files know it. DataFusion compares those too.
/// Lists become the kind that Parquet's reader gives.
fn bare(field: &FieldRef) -> FieldRef {
    let data_type = match map_child_fields(field.data_type(), bare) {
        DataType::LargeList(item) => DataType::List(item),
        other => other,
    };
    let mut metadata = field.metadata().clone();
    metadata.retain(|key, _| key.starts_with("ARROW:extension:"));
    Arc::new(Field::new(field.name(), data_type, field.is_nullable()).with_metadata(metadata))
}

impl ParquetTable {
    /// `schema` has all the columns. The `partition_columns` among them take their values from each
    /// file's [`DataFile::with_partition_values`], which are cast to their types.
    ///
    /// # Errors
    /// If a partition column is not in `schema`, or a file's values do not fit those columns.
    pub fn try_new(
        store: ObjectStoreUrl,
        schema: SchemaRef,
        partition_columns: &[&str],
        mut files: Vec<DataFile>,
    ) -> Result<Self> {
        let keys = partition_columns.iter().map(|name| Ok(schema.field_with_name(name)?));
        let keys = keys.collect::<Result<Vec<_>>>()?;
        files.sort_by(|a, b| a.location.cmp(&b.location));
        let listed = |DataFile { location, size, partition_values, entry }| {
            let (given, needed) = (partition_values.len(), keys.len());
            if given != needed {
                return plan_err!(
                    "the file {location} has {given} partition values, but the table has {needed} partition columns"
                );
            }
            let typed = |(value, key): (ScalarValue, &&Field)| match value.data_type()
                == *key.data_type()
            {
                true => Ok(value),
                false => value.cast_to(key.data_type()),
            };
            let values =
                partition_values.into_iter().zip(&keys).map(typed).collect::<Result<_>>()?;
            // The list may have another time for a file than the store has.
            let last_modified = Default::default();
            let meta = ObjectMeta { location, size, last_modified, e_tag: None, version: None };
            Ok(PartitionedFile::from(meta).with_partition_values(values).with_extension(entry))
        };
        let files = files.into_iter().map(listed).collect::<Result<_>>()?;
        let by_name = |field: &Field| StoredAs { id: None, names: vec![field.name().clone()] };
        let partition_columns = partition_columns.iter().map(|name| (*name).into()).collect();
        Ok(Self {
            store,
            mapping: ColumnMapping::new(&schema, &by_name),
            schema,
            partition_columns,
            files,
            latest_at: None,
        })
    }

    /// For a table format that finds columns in its own way. `stored_as` gives each field's id and
    /// names in the files. The Python package needs this, and it is no part of the stable API.
    #[doc(hidden)]
    #[must_use]
    pub fn with_stored_columns(
        self,
        stored_as: impl Fn(&Field) -> (Option<i32>, Vec<String>),
    ) -> Self {
        let mapping = ColumnMapping::new(&self.schema, &|field| {
            let (id, names) = stored_as(field);
            StoredAs { id, names }
        });
        let schema =
            Arc::new(Schema::new(self.schema.fields().iter().map(bare).collect::<Vec<_>>()));
        Self { mapping, schema, ..self }
    }

    fn keys(&self) -> Result<Vec<FieldRef>> {
        let key =
            |name: &String| Ok(Arc::clone(&self.schema.fields()[self.schema.index_of(name)?]));
        self.partition_columns.iter().map(key).collect()
    }

    fn is_on_partitions(&self, filter: &Expr) -> bool {
        let columns = filter.column_refs();
        !columns.is_empty() && columns.iter().all(|own| self.partition_columns.contains(&own.name))
    }

    /// The files whose partition values pass each filter in turn.
    fn files_passing(
        &self,
        session: &dyn Session,
        filters: Vec<Expr>,
    ) -> Result<Vec<PartitionedFile>> {
        let (keys, mut files) = (Arc::new(Schema::new(self.keys()?)), self.files.to_vec());
        for filter in filters {
            if files.is_empty() {
                break;
            }
            let column = |key: usize| {
                ScalarValue::iter_to_array(
                    files.iter().map(|file| file.partition_values[key].clone()),
                )
            };
            let columns = (0..keys.fields().len()).map(column).collect::<Result<_>>()?;
            let values = batch_of(Arc::clone(&keys), columns, files.len())?;
            let filter = session.create_physical_expr(filter, &Arc::clone(&keys).try_into()?)?;
            let passes = filter.evaluate(&values)?.into_array(files.len())?;
            let mut passes = as_boolean_array(&passes)?.iter();
            files.retain(|_| passes.next() == Some(Some(true)));
        }
        Ok(files)
    }

    /// A scan of every column of these files, in the table's order of columns.
    fn scan_of(
        &self,
        session: &dyn Session,
        files: Vec<PartitionedFile>,
    ) -> Result<FileScanConfig> {
        let fields = self.schema.fields().iter();
        let stored = fields.clone().filter(|field| !self.partition_columns.contains(field.name()));
        let stored = Arc::new(Schema::new(stored.cloned().collect::<Vec<_>>()));
        let schema = TableSchema::builder(stored).with_table_partition_cols(self.keys()?).build();
        let order = fields.map(|field| schema.table_schema().index_of(field.name()));
        let order = order.collect::<Result<_, _>>()?;
        let mut options = session.table_options().parquet.clone();
        options.global = session.config_options().execution.parquet.clone();
        // Spark writes times as INT96, and those past the year 2262 do not fit in nanoseconds.
        options.global.coerce_int96.get_or_insert("us".into());
        let source = ParquetSource::new(schema).with_table_parquet_options(options);
        let scan = FileScanConfigBuilder::new(self.store.clone(), Arc::new(source));
        Ok(scan.with_file_groups(vec![files.into()]).with_projection_indices(Some(order))?.build())
    }
}

#[async_trait]
impl TableProvider for ParquetTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let support =
            |filter: &&Expr| match (is_row_function(filter), self.is_on_partitions(filter)) {
                (true, true) => Exact,
                (true, false) => Inexact,
                _ => Unsupported,
            };
        Ok(filters.iter().map(support).collect())
    }

    /// A plain scan is the fetch of every row, so deletions and names are dealt with in one place.
    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let filters =
            filters.iter().filter(|own| is_row_function(own)).cloned().map(unnormalize_col);
        let (exact, others): (Vec<_>, _) =
            filters.partition(|filter| self.is_on_partitions(filter));
        let scan = self.scan_of(session, self.files_passing(session, exact)?)?;
        let mut table = Manifest::table(session, scan, self.mapping.clone()).await?;
        let schema = DFSchema::try_from(self.schema())?;
        let others =
            others.into_iter().filter_map(|own| session.create_physical_expr(own, &schema).ok());
        if let Some(filter) =
            conjunction_opt(others).filter(|_| pushdown_is_on(session.config_options()))
        {
            table.prune(filter);
        }
        let all = (0..self.schema.fields().len()).collect();
        let rows = ChosenRows::new(&self.schema, table, Chooser::All, None);
        rows.scan(session, Some(projection.unwrap_or(&all)), &[], None).await
    }
}
