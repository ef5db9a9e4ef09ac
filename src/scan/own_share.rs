//! The part of a scan that one task of a cluster reads, so that it carries no other task's files.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::ExecutionPlan;

use super::blocks::{Block, Stored, data_source};
use super::contest::Contest;
use super::exec::SHARE;
use super::picker::Picker;
use super::plan::{Pick, PlacedScan};
use super::recent::Recent;
use super::search::Search;
use super::stretch::cut;
use crate::parquet::files::with_files;
use crate::sampler::places::draw_places;

/// A larger draw touches nearly every block.
const MOST_PLACES_PER_BLOCK: usize = 4;

/// The shares that a scan's input names, if that is known before it runs.
fn shares_in(input: &Arc<dyn ExecutionPlan>) -> Option<Vec<u64>> {
    let batches = data_source::<MemorySourceConfig>(input)?.partitions().iter().flatten();
    let columns =
        batches.map(|batch| batch.column_by_name(SHARE)?.as_primitive_opt::<UInt64Type>());
    Some(
        columns
            .collect::<Option<Vec<_>>>()?
            .into_iter()
            .flat_map(|shares| shares.values().iter().copied())
            .collect(),
    )
}

impl PlacedScan {
    /// The same rows for the shares that `input` names, from only their blocks and files.
    ///
    /// Invariant: over tasks that name each share once, each block that can give a row is in one task.
    pub fn for_task(&self, input: &Arc<dyn ExecutionPlan>) -> Option<Self> {
        let config =
            self.stored.files().filter(|_| !matches!(self.pick, Pick::Listed | Pick::Keyed(_)))?;
        let (shares, mut blocks) = (shares_in(input)?, self.stored.blocks.clone());
        if let Pick::Drawn { rows, size, with_replacement, seed } = self.pick
            && self.skips
            && size <= MOST_PLACES_PER_BLOCK * blocks.len()
        {
            let picker = Picker::Listed(draw_places(rows, size, with_replacement, seed).into());
            blocks.retain(|block| picker.may_pick_from(block));
        }
        let stretches = cut(&blocks, self.stored.is_local, &self.read, self.shares.len());
        let dealt =
            stretches.zip(self.shares.iter().cycle()).filter(|(_, share)| shares.contains(share));
        let blocks: Vec<Block> = dealt.flat_map(|(stretch, _)| stretch).copied().collect();

        let indices = || blocks.iter().map(|block| self.stored.index_of(block));
        let pick = match &self.pick {
            Pick::Searched(search) => {
                let own = |contest: &Contest| Contest {
                    heaviest: indices()
                        .filter_map(|index| contest.heaviest.get(index).copied())
                        .collect(),
                    ..contest.clone()
                };
                Pick::Searched(Arc::new(Search {
                    contests: search.contests.iter().map(own).collect(),
                    ..Search::clone(search)
                }))
            }
            Pick::Recent(recent) => {
                let latest = indices().map(|index| recent.latest[index]).collect();
                Pick::Recent(Arc::new(Recent { latest, ..Recent::clone(recent) }))
            }
            other => other.clone(),
        };
        let (all_files, mut files, mut renumbered) =
            (config.file_groups.first()?.files(), vec![], vec![]);
        for of_one_file in blocks.chunk_by(|a, b| a.part == b.part) {
            renumbered
                .extend(of_one_file.iter().map(|block| Block { part: files.len(), ..*block }));
            files.push(all_files.get(of_one_file[0].part)?.clone());
        }
        let scan = DataSourceExec::from_data_source(with_files(config, files).build());
        let (pruning, bounded) = (self.stored.pruning.clone(), self.stored.bounded.clone());
        let stored =
            Stored { scan, blocks: renumbered, is_local: self.stored.is_local, pruning, bounded };
        Some(Self { stored: Arc::new(stored), pick, shares, ..self.clone() })
    }
}
