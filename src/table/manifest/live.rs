//! A Parquet file as if it held only the rows that have not been deleted.
//!
//! A row's *position* counts all the rows before it in the file, and its *rank* only the live ones.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{BooleanArray, BooleanBufferBuilder, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::common::{Result, exec_err};
use futures::StreamExt;

use crate::parquet::file::OpenFile;
use crate::parquet::prune::Selected;
use crate::parquet::ranges::StatedRanges;
use crate::table::rows::numbering;
use crate::table::{Batches, Block, Fragment, Listed, Slice};

/// An open file with its deleted rows.
pub struct LiveRows {
    file: OpenFile,
    /// The position of each row group's first row, and then the count of all rows.
    starts: Vec<u64>,
    /// Ascending positions.
    deleted: Arc<[u64]>,
    stated: Vec<StatedRanges>,
}

/// Where a slice's rows are among its file's live rows.
fn ranks_of(Slice { block, numbers }: &Slice) -> Range<u64> {
    let rank = |number: u64| number - block.first_row + block.index as u64;
    rank(numbers.start)..rank(numbers.end)
}

impl LiveRows {
    /// Fails unless the file has as many `rows` as its table says.
    pub fn new(
        file: OpenFile,
        rows: u64,
        deleted: Vec<u64>,
        stated: Vec<StatedRanges>,
    ) -> Result<Self> {
        let (mut starts, mut all) = (vec![0], 0u64);
        for group in file.footer.row_groups() {
            all = all.saturating_add(group.num_rows().max(0) as u64);
            starts.push(all);
        }
        if all != rows {
            return exec_err!(
                "it has {all} rows, but its table lists {rows}. To count each file's rows from its footer, SET sampling.pushdown = false"
            );
        }
        if let Some(last) = deleted.last().filter(|last| **last >= all) {
            return exec_err!(
                "it has {all} rows, but its table has deleted the one at position {last}"
            );
        }
        Ok(Self { file, starts, deleted: deleted.into(), stated })
    }

    /// `deleted[i] - i` live rows come before the deleted row `i`. That never falls, so halving
    /// finds how many deleted rows come before the live row of a rank.
    fn position(&self, rank: u64) -> u64 {
        let (mut low, mut high) = (0, self.deleted.len());
        while low < high {
            let middle = low.midpoint(high);
            if self.deleted[middle] - middle as u64 <= rank {
                low = middle + 1
            } else {
                high = middle
            }
        }
        rank + low as u64
    }

    /// How many live rows come before a position.
    fn rank(&self, position: u64) -> u64 {
        position - self.deleted.partition_point(|own| *own < position) as u64
    }

    /// From the first of these rows to the last, with the deleted ones between them.
    fn span(&self, slice: &Slice) -> Range<u64> {
        let ranks = ranks_of(slice);
        self.position(ranks.start)..self.position(ranks.end - 1) + 1
    }

    fn group_of(&self, position: u64) -> usize {
        self.starts.partition_point(|start| *start <= position) - 1
    }

    /// Ascending spans, cut by row group.
    fn selected(&self, spans: &[Range<u64>]) -> Vec<Selected> {
        let mut selected: Vec<Selected> = vec![];
        for mut span in spans.iter().cloned() {
            while !span.is_empty() {
                let group = self.group_of(span.start);
                let (first, end) = (self.starts[group], span.end.min(self.starts[group + 1]));
                let rows = std::mem::replace(&mut span.start, end) - first..end - first;
                match selected.last_mut() {
                    Some((last, ranges)) if *last == group => ranges.push(rows),
                    _ => selected.push((group, vec![rows])),
                }
            }
        }
        selected
    }
}

/// Which of these ascending `positions` are not among the `deleted`.
fn live_among(positions: &[u64], deleted: &[u64]) -> BooleanArray {
    let mut live = BooleanBufferBuilder::new(positions.len());
    let mut next = deleted.partition_point(|own| Some(own) < positions.first());
    for position in positions {
        next += deleted[next..].iter().take_while(|own| *own < position).count();
        live.append(deleted.get(next) != Some(position));
    }
    live.finish().into()
}

#[async_trait]
impl Fragment for LiveRows {
    fn read_slices(&self, columns: &[usize], slices: &[Slice]) -> Result<Batches> {
        let spans: Vec<_> =
            slices.iter().filter(|own| own.rows() > 0).map(|own| self.span(own)).collect();
        let batches = self.file.scan(columns, &self.selected(&spans));
        if self.deleted.is_empty() {
            return Ok(batches);
        }
        let (mut number, deleted) = (numbering(spans), Arc::clone(&self.deleted));
        let live = move |batch: Result<RecordBatch>| {
            let rows = number(batch?)?;
            Ok(filter_record_batch(&rows.batch, &live_among(rows.numbers.values(), &deleted))?)
        };
        Ok(batches.map(live).boxed())
    }

    async fn read_rows(&self, columns: &[usize], rows: Vec<Listed>) -> Result<Vec<RecordBatch>> {
        let mut listed: Vec<Listed> = vec![];
        for (first, own) in rows {
            for position in own.into_iter().map(|row| self.position(first as u64 + u64::from(row)))
            {
                let group = self.group_of(position);
                let Ok(row) = u32::try_from(position - self.starts[group]) else {
                    return exec_err!("it has a row group of over 4 billion rows");
                };
                match listed.last_mut() {
                    Some((last, rows)) if *last == group => rows.push(row),
                    _ => listed.push((group, vec![row])),
                }
            }
        }
        self.file.read_rows(columns, listed).await
    }

    async fn may_pass(&self, blocks: &[Block]) -> Result<Vec<Slice>> {
        let whole: Vec<_> = blocks.iter().map(Block::whole).collect();
        let spans: Vec<_> = whole.iter().map(|slice| self.span(slice)).collect();
        let groups: Vec<_> = self.selected(&spans).into_iter().map(|(group, _)| group).collect();
        let Some(selected) = self.file.prune(&groups).await? else { return Ok(whole) };
        let mut left: Vec<Range<u64>> = vec![];
        for (group, ranges) in selected {
            for rows in ranges {
                let [start, end] =
                    [rows.start, rows.end].map(|row| self.rank(self.starts[group] + row));
                match left.last_mut() {
                    Some(last) if last.end == start => last.end = end,
                    _ => left.push(start..end),
                }
            }
        }
        let mut slices = vec![];
        for slice in whole {
            let own = ranks_of(&slice);
            let number =
                |rank: u64| rank.clamp(own.start, own.end) - own.start + slice.numbers.start;
            let parts = left.iter().map(|ranks| number(ranks.start)..number(ranks.end));
            let parts = parts.filter(|numbers| !numbers.is_empty());
            slices.extend(parts.map(|numbers| Slice { block: slice.block, numbers }));
        }
        Ok(slices)
    }

    fn check_statistics(&self, block: &Block, rows: &RecordBatch) -> Result<()> {
        self.stated.iter().try_for_each(|ranges| ranges.check(block.fragment, rows))
    }
}
