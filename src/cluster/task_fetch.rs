//! The share of a fetch that one task reads, so that it carries no other task's files.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;

use crate::choose::Chooser;
use crate::operators::fetch::{Fetch, SHARD};
use crate::operators::node::Plan;
use crate::parquet::files::with_files;
use crate::table::read_task::group_blocks;
use crate::table::{Block, Table, data_source};

/// A larger sample touches nearly every block.
const MOST_ROWS_PER_BLOCK: usize = 4;

/// The shards that a fetch's input names, if that is known before it runs.
fn shards_in(input: &Plan) -> Option<Vec<u64>> {
    let mut shards = vec![];
    for batch in data_source::<MemorySourceConfig>(input)?.partitions().iter().flatten() {
        shards.extend(batch.column_by_name(SHARD)?.as_primitive_opt::<UInt64Type>()?.values());
    }
    Some(shards)
}

/// The same rows for the shards that `input` names, from only their blocks and files.
///
/// Invariant: over tasks that name each shard once, each block that can give a row is in one task.
pub fn for_task(fetch: &Fetch, input: &Plan) -> Option<Fetch> {
    let (table, mut chooser) = (&fetch.table, fetch.chooser.clone());
    let config = data_source::<FileScanConfig>(&table.scan)
        .filter(|_| !matches!(chooser, Chooser::Listed))?;
    let (shards, mut blocks) = (shards_in(input)?, table.blocks.clone());
    if let Chooser::Uniform(uniform) = chooser
        && fetch.skips
        && uniform.size <= MOST_ROWS_PER_BLOCK * blocks.len()
    {
        let selection = uniform.selection();
        blocks.retain(|block| selection.may_hold_rows_of(block));
    }
    let dealt = group_blocks(&blocks, table.is_local(), &fetch.read, fetch.shards.len())
        .zip(fetch.shards.iter().cycle());
    let own = dealt.filter(|(_, shard)| shards.contains(shard));
    let blocks: Vec<Block> = own.flat_map(|(blocks, _)| blocks).copied().collect();

    let positions = || blocks.iter().map(|block| table.position_of(block));
    match &mut chooser {
        Chooser::Priority(search) => {
            for ranking in &mut Arc::make_mut(search).rankings {
                ranking.heaviest =
                    positions().filter_map(|at| ranking.heaviest.get(at).copied()).collect();
            }
        }
        Chooser::Recent(recent) => {
            Arc::make_mut(recent).latest = positions().map(|at| recent.latest[at]).collect()
        }
        _ => {}
    }
    let (mut files, mut renumbered) = (vec![], vec![]);
    for of_one_file in blocks.chunk_by(|a, b| a.fragment == b.fragment) {
        renumbered
            .extend(of_one_file.iter().map(|block| Block { fragment: files.len(), ..*block }));
        files.push(table.file(of_one_file[0].fragment)?.file.clone());
    }
    let scan = DataSourceExec::from_data_source(with_files(config, files).build());
    let table = Arc::new(Table { scan, blocks: renumbered, ..Table::clone(table) });
    Some(Fetch { table, chooser, shards, ..fetch.clone() })
}
