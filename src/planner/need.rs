//! Reads as much of a Parquet table as one aggregate needs, going by the footers.

use std::sync::Arc;

use datafusion::arrow::array::Int64Array;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, ScalarValue, internal_datafusion_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::parquet::file::metadata::RowGroupMetaData;
use datafusion::physical_expr::expressions::{col, lit};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;

use super::chain::Chain;
use super::footers::{proves_no_nulls, stores_ticks_of, time_range};
use super::origin::{Block, Origin};
use super::placed_scan::{Pick, PlacedTable};
use super::sample_exec::{SampleExec, Summary};
use crate::columns::layout::convert;
use crate::sampler::places::{Coin, Tosses};
use crate::sampler::prune::window_start;

/// A larger share of the rows touches every page, and then skipping gains nothing.
const ROWS_PER_DRAW_FOR_SKIPPING: f64 = 256.0;
const DRAWN_PAGES: &str = "only the drawn Parquet pages";

/// What an aggregate needs of its table. The strings name the table's columns.
#[derive(Clone, Debug)]
pub struct Need {
    pub value: String,
    pub row_id: Option<String>,
    /// The time column, and the width in its ticks.
    pub window: Option<(String, i128)>,
    /// A uniform sample of a uniform sample is one, so this many random candidates will do.
    pub any_rows: Option<usize>,
    pub seed: u64,
}

type Narrowed = Option<(Arc<dyn ExecutionPlan>, &'static str)>;

struct Table<'a> {
    session: &'a dyn Session,
    provider: Arc<dyn TableProvider>,
    origin: Origin,
    columns: &'a [usize],
}

impl Table<'_> {
    fn row_group(&self, block: &Block) -> Option<&RowGroupMetaData> {
        self.origin.footers.get(block.part)?.row_groups().get(block.row_group?)
    }

    fn has_no_nulls(&self, block: &Block, column: &str) -> bool {
        self.row_group(block).is_some_and(|group| proves_no_nulls(group, column))
    }

    async fn scan(
        &self,
        blocks: Vec<Block>,
        pick: Pick,
        columns: Vec<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let origin = Origin { blocks, ..self.origin.clone() };
        PlacedTable::new(self.provider.as_ref(), &origin, pick, None)
            .scan(self.session, Some(&columns), &[], None)
            .await
    }

    /// Scans every column but `time`, which reads as `latest` in every row.
    async fn scan_as_of(
        &self,
        blocks: Vec<Block>,
        pick: Pick,
        time: &str,
        latest: i64,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let schema = self.provider.schema();
        let others =
            self.columns.iter().copied().filter(|column| schema.field(*column).name() != time);
        let scan = self.scan(blocks, pick, others.collect()).await?;
        let column = |index: &usize| {
            let field = schema.field(*index);
            let expr = match field.name() == time {
                true => lit(ScalarValue::try_from_array(
                    &convert(&Int64Array::from(vec![latest]), field.data_type())?,
                    0,
                )?),
                false => col(field.name(), &scan.schema())?,
            };
            Ok((expr, field.name().clone()))
        };
        let columns = self.columns.iter().map(column).collect::<Result<Vec<_>>>()?;
        Ok(Arc::new(ProjectionExec::try_new(columns, scan)?))
    }
}

impl Need {
    pub async fn plan(
        &self,
        session: &dyn Session,
        source: &LogicalPlan,
        columns: &Vec<usize>,
        schema: SchemaRef,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let provider = Chain::of(source)
            .ok_or_else(|| internal_datafusion_err!("an aggregate's input is not a table scan"))?
            .table;
        if let Some(origin) = Origin::of(session, provider.as_ref()).await? {
            let table = Table { session, provider: Arc::clone(&provider), origin, columns };
            let (sample, narrowed) = match &self.window {
                Some((time, ticks)) => {
                    (format!("window on {time}"), self.recent(&table, time, *ticks).await?)
                }
                None => {
                    (format!("{} rows", self.any_rows.unwrap_or(0)), self.uniform(&table).await?)
                }
            };
            if let Some((scan, path)) = narrowed {
                return Ok(SampleExec::new(
                    scan,
                    schema,
                    Summary { sample, path: path.into(), expected_rows: None, coin: None },
                ));
            }
        }
        provider.scan(session, Some(columns), &[], None).await
    }

    async fn uniform(&self, table: &Table<'_>) -> Result<Narrowed> {
        let Some((size, rows)) = self.any_rows.zip(table.origin.rows()) else { return Ok(None) };
        let blocks = &table.origin.blocks;
        if size as f64 * ROWS_PER_DRAW_FOR_SKIPPING > rows as f64
            || !blocks.iter().all(|block| table.has_no_nulls(block, &self.value))
        {
            return Ok(None);
        }
        let pick = Pick::Drawn { rows, size, with_replacement: false, seed: self.seed };
        Ok(Some((table.scan(blocks.clone(), pick, table.columns.into()).await?, DRAWN_PAGES)))
    }

    async fn recent(&self, table: &Table<'_>, time: &str, ticks: i128) -> Result<Narrowed> {
        let time_type = table.provider.schema().field_with_name(time)?.data_type().clone();
        let comparable: Vec<bool> = table
            .origin
            .footers
            .iter()
            .map(|footer| stores_ticks_of(footer, time, &time_type))
            .collect();
        let range = |block: &Block| {
            time_range(table.row_group(block).filter(|_| comparable[block.part])?, time)
        };
        // A row with a NULL value is skipped, so its time does not end the window.
        let with_values =
            table.origin.blocks.iter().filter(|block| table.has_no_nulls(block, &self.value));
        let Some(latest) = with_values.filter_map(range).map(|(_, latest)| latest).max() else {
            return Ok(None);
        };
        let start = window_start(latest, ticks);
        // A NULL row_id fails the query, however old its row is.
        let is_needless = |block: &Block| {
            range(block).is_some_and(|(_, latest)| latest < start)
                && self.row_id.iter().all(|id| table.has_no_nulls(block, id))
        };
        let needed: Vec<Block> =
            table.origin.blocks.iter().copied().filter(|block| !is_needless(block)).collect();

        // If no block can hold a later time, the window is known, and blocks inside it need no times.
        let is_window_known =
            needed.iter().all(|block| range(block).is_some_and(|(_, newest)| newest <= latest));
        let is_inside = |block: &Block| {
            range(block).is_some_and(|(oldest, _)| oldest >= start)
                && [time, &self.value].iter().all(|column| table.has_no_nulls(block, column))
        };
        let (inside, edge): (Vec<Block>, Vec<Block>) = needed.iter().copied().partition(is_inside);
        if let Some(coin) = self.coin_for(&inside).filter(|_| is_window_known && self.value != time)
        {
            let inside = table.scan_as_of(inside, Pick::Coin(coin), time, latest).await?;
            let edge = table.scan(edge, Pick::Coin(coin), table.columns.into()).await?;
            return Ok(Some((UnionExec::try_new(vec![inside, edge])?, DRAWN_PAGES)));
        }
        if needed.len() == table.origin.blocks.len() {
            return Ok(None);
        }
        Ok(Some((
            table.scan(needed, Pick::All, table.columns.into()).await?,
            "only the recent Parquet row groups",
        )))
    }

    /// A coin that leaves enough rows in these blocks. It has too few with a chance below 10^-20,
    /// and is then not used.
    fn coin_for(&self, blocks: &[Block]) -> Option<Coin> {
        let size = self.any_rows?;
        let ranges = || {
            blocks
                .iter()
                .map(|block| block.first_place..block.first_place + block.rows.unwrap_or(0))
        };
        let rows: u64 = ranges().map(|range| range.end - range.start).sum();
        let chance = (size as f64 + 10.0 * (size as f64).sqrt() + 50.0) / rows as f64;
        let coin = (chance * ROWS_PER_DRAW_FOR_SKIPPING <= 1.0).then_some(Coin {
            chance,
            block_rows: 1,
            seed: self.seed,
        })?;
        let mut tosses = Tosses::new(coin);
        (ranges().map(|range| tosses.winners(range).len()).sum::<usize>() >= size).then_some(coin)
    }
}
