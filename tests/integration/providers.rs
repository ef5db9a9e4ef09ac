//! Providers of an embedder's own.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::{Operator, TableProviderFilterPushDown, TableType};
use datafusion::object_store::ObjectStoreExt;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{self, BinaryExpr, Column};
use datafusion::physical_expr_adapter::{PhysicalExprAdapter, PhysicalExprAdapterFactory};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::prelude::{Expr, SessionContext};
use datafusion_sampling::lake::{DataFile, ParquetTable};

use crate::searches::sorted;
use crate::store::Counting;
use crate::support::sql::{Layout, assert_fails, query, text, try_query};

type Plan = Arc<dyn ExecutionPlan>;
type Scan = fn(&Files, &[Expr]) -> Result<Plan>;

const STORE: &str = "memory://test";
const ROWS: i64 = 30_000;

fn stored_schema() -> SchemaRef {
    let numbers = ["id", "light", "heavy"].map(|name| Field::new(name, DataType::Int64, true));
    Arc::new(Schema::new([&numbers[..], &[Field::new("pad", DataType::Utf8View, true)]].concat()))
}

#[derive(Clone, Debug)]
struct Files(Vec<PartitionedFile>);

impl Files {
    fn scan_with(
        &self,
        source: ParquetSource,
        files: std::ops::Range<usize>,
    ) -> FileScanConfigBuilder {
        FileScanConfigBuilder::new(ObjectStoreUrl::parse(STORE).unwrap(), Arc::new(source))
            .with_file_group(self.0[files].to_vec().into())
    }

    fn scan(&self, files: std::ops::Range<usize>) -> FileScanConfigBuilder {
        self.scan_with(ParquetSource::new(stored_schema()), files)
    }
}

fn plan(scan: FileScanConfigBuilder) -> Plan {
    DataSourceExec::from_data_source(scan.build())
}

/// It only scans every column, which is all that a sample of it asks for.
#[derive(Debug)]
struct Own(Files, Scan);

#[async_trait::async_trait]
impl TableProvider for Own {
    fn schema(&self) -> SchemaRef {
        self.1(&self.0, &[]).unwrap().schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Plan> {
        self.1(&self.0, filters)
    }
}

/// Three files, which are also the table `listed`. Their `heavy` is large in one row of a thousand.
async fn stored() -> (SessionContext, Arc<Counting>, Files) {
    let (ctx, store) = (Layout::of(1, 8192).session(), Arc::new(Counting::default()));
    ctx.register_object_store(ObjectStoreUrl::parse(STORE).unwrap().as_ref(), store.clone());
    let mut files = vec![];
    for part in 0..3 {
        let columns = "value AS id, 1 AS light, CASE value % 1000 WHEN 999 THEN 1000000 ELSE 1 END AS heavy, md5(value::TEXT) AS pad";
        let rows = format!("SELECT {columns} FROM range({}, {})", part * ROWS, (part + 1) * ROWS);
        let options = "OPTIONS (data_page_row_count_limit 500, write_batch_size 500, dictionary_enabled false)";
        query(&ctx, &format!("COPY ({rows}) TO '{STORE}/{part}.parquet' {options}")).await;
        let name = format!("{part}.parquet");
        files.push(PartitionedFile::new(
            &name,
            store.head(&name.as_str().into()).await.unwrap().size,
        ));
    }
    query(&ctx, &format!("CREATE EXTERNAL TABLE listed STORED AS PARQUET LOCATION '{STORE}/'"))
        .await;
    (ctx, store, Files(files))
}

fn register(ctx: &SessionContext, store: &Counting, table: impl TableProvider + 'static) {
    ctx.deregister_table("t").unwrap();
    ctx.register_table("t", Arc::new(table)).unwrap();
    store.requests.lock().clear();
    store.bytes.store(0, Relaxed);
}

fn opened(store: &Counting) -> Vec<String> {
    let names =
        store.requests.lock().iter().map(|(path, _)| path.to_string()).collect::<BTreeSet<_>>();
    names.into_iter().collect()
}

#[tokio::test]
async fn plain_scans_in_any_order_of_columns_and_their_unions_skip_pages() {
    let (ctx, store, files) = stored().await;
    let all: u64 = files.0.iter().map(|file| file.object_meta.size).sum();
    let scans: [Scan; 3] = [
        |files, _| Ok(plan(files.scan(0..3))),
        |files, _| Ok(plan(files.scan(0..3).with_projection_indices(Some(vec![3, 2, 0]))?)),
        |files, _| UnionExec::try_new(vec![plan(files.scan(0..1)), plan(files.scan(1..3))]),
    ];
    for call in ["5", "5, weight => id"] {
        let sql = |table| format!("SELECT id, pad FROM sample_rows({table}, {call}, seed => 1)");
        let expected = sorted(&ctx, &sql("listed")).await;
        for scan in scans {
            register(&ctx, &store, Own(files.clone(), scan));
            assert_eq!(sorted(&ctx, &sql("t")).await, expected, "{call}");
            assert!(store.bytes.load(Relaxed) < all / 2, "{call}: {:?} of {all}", store.bytes);
        }
    }
}

/// It takes the table's `light` from the files' `heavy`, as if that column had been renamed.
#[derive(Debug)]
struct Renaming;

impl PhysicalExprAdapterFactory for Renaming {
    fn create(&self, _: SchemaRef, _: SchemaRef) -> Result<Arc<dyn PhysicalExprAdapter>> {
        Ok(Arc::new(Self))
    }
}

impl PhysicalExprAdapter for Renaming {
    fn rewrite(&self, expr: Arc<dyn PhysicalExpr>) -> Result<Arc<dyn PhysicalExpr>> {
        let renamed =
            expr.transform_up(|expr| match expr.downcast_ref::<Column>().map(Column::name) {
                Some("light") => Ok(Transformed::yes(Arc::new(Column::new("heavy", 2)) as _)),
                _ => Ok(Transformed::no(expr)),
            });
        renamed.data()
    }
}

#[tokio::test]
async fn statistics_are_not_taken_by_name_where_the_scan_renames() {
    let (ctx, store, files) = stored().await;
    let scan: Scan =
        |files, _| Ok(plan(files.scan(0..3).with_expr_adapter(Some(Arc::new(Renaming)))));
    register(&ctx, &store, Own(files, scan));
    let expected =
        sorted(&ctx, "SELECT id, pad FROM sample_rows(listed, 3, weight => heavy, seed => 1)")
            .await;
    assert_eq!(
        sorted(&ctx, "SELECT id, pad FROM sample_rows(t, 3, weight => light, seed => 1)").await,
        expected
    );
}

fn is_even() -> Arc<dyn PhysicalExpr> {
    let rest =
        BinaryExpr::new(Arc::new(Column::new("id", 0)), Operator::Modulo, expressions::lit(2i64));
    Arc::new(BinaryExpr::new(Arc::new(rest), Operator::Eq, expressions::lit(0i64)))
}

#[tokio::test]
async fn a_provider_prunes_by_the_filters_even_if_it_keeps_them_as_a_predicate() {
    let (ctx, store, files) = stored().await;
    // Their catalog knows that only the last file has rows for the test's filter.
    let scans: [Scan; 2] = [
        |files, filters| Ok(plan(files.scan(if filters.is_empty() { 0..3 } else { 2..3 }))),
        |files, filters| match filters {
            [] => Ok(plan(files.scan(0..3))),
            _ => Ok(plan(
                files
                    .scan_with(ParquetSource::new(stored_schema()).with_predicate(is_even()), 2..3),
            )),
        },
    ];
    let source = |table| format!("(SELECT * FROM {table} WHERE id % 2 = 0 AND id / {ROWS} = 2)");
    let seeded = |table| format!("SELECT id FROM sample_rows({}, 5, seed => 1)", source(table));
    for scan in scans {
        register(&ctx, &store, Own(files.clone(), scan));
        let sql = format!(
            "SELECT count(pad), min(id) >= 2 * {ROWS} FROM sample_rows({}, 5)",
            source("t")
        );
        assert_eq!(text(&ctx, &sql).await, ["5 true"]);
        assert_eq!(opened(&store), ["2.parquet"]);
        assert_eq!(sorted(&ctx, &seeded("t")).await, sorted(&ctx, &seeded("listed")).await);
    }
}

#[tokio::test]
async fn a_wrapper_is_not_looked_through() {
    let (ctx, store, files) = stored().await;
    let scan: Scan =
        |files, _| Ok(Arc::new(FilterExec::try_new(is_even(), plan(files.scan(0..3)))?));
    register(&ctx, &store, Own(files, scan));
    let rows = query(&ctx, "SELECT * FROM t TABLESAMPLE (50 ROWS)").await;
    let ids = crate::support::sql::integers(rows.column(0));
    assert!(ids.len() == 50 && ids.iter().all(|id| id % 2 == 0), "{ids:?}");
    assert_fails(
        try_query(&ctx, "SELECT * FROM sample_rows(t, 5, seed => 1)").await,
        "no stable row order",
    );
}

#[tokio::test]
async fn a_list_of_files_is_opened_only_where_rows_are_drawn_or_counts_are_missing() {
    let (ctx, store, Files(files)) = stored().await;
    let table = |is_counted: bool, keys: &[&str]| {
        let file = |(part, file): (i64, &PartitionedFile)| {
            let file = DataFile::new(file.path().clone(), file.object_meta.size);
            let file = file
                .with_deleted_rows((1..ROWS as u64).rev())
                .with_partition_values(vec![part.into()]);
            if is_counted { file.with_rows(ROWS as u64) } else { file }
        };
        let files = (0..).zip(&files).map(file).collect();
        ParquetTable::try_new(ObjectStoreUrl::parse(STORE).unwrap(), stored_schema(), keys, files)
    };
    for (is_counted, files_opened) in [(true, 1), (false, 3)] {
        register(&ctx, &store, table(is_counted, &["light"]).unwrap());
        let sql = format!("SELECT id = light * {ROWS} FROM t TABLESAMPLE (1 ROWS)");
        assert_eq!(text(&ctx, &sql).await, ["true"]);
        assert_eq!(opened(&store).len(), files_opened);
    }
    assert_fails(table(true, &[]), "has 1 partition values, but the table has 0");
}
