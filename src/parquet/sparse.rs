//! The reads of one file that take only some of its pages: a few rows, or its dictionaries.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::DataType::{Dictionary, FixedSizeBinary};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use datafusion::object_store::{GetResultPayload, ObjectStoreExt};
use datafusion::parquet::arrow::parquet_to_arrow_schema;
use datafusion::parquet::basic::{ConvertedType, Type};
use futures::future::try_join_all;
use parking_lot::Mutex;

use super::body::PageBuffers;
use super::chunk::{Chunk, is_all_dictionary};
use super::dictionary::{clear_used, pick_dictionary, uses_only_dictionary};
use super::disk::DiskFile;
use super::excerpt::excerpt;
use super::fault::{self, Fault, NO_MEMORY};
use super::file::{Listed, OpenFile};
use super::file_bytes::FileBytes;
use super::files::{Access, COLD_JOBS, reads_by_name, spawned};
use super::footers::{leaves_by_column, may_be_all_dictionary};
use super::header::FIRST_READ;
use super::pick::{Picked, Picker};
use super::remote::{run_pickers, with_fetched};
use super::requests::{LONG_REQUEST, Price, Requests, merged};
use super::store::check_version;
use super::view::{Backing, View};
use crate::columns::batches::batch_of;

/// Chunks with fewer stored bytes than this are not worth waking another thread for.
const BYTES_PER_JOB: u64 = 1 << 20;
/// The price of a read that waits for a disk.
const COLD: Price = Price { gap: 16 << 10, ahead: LONG_REQUEST };
/// How many places in a file are tried, to tell whether it is cached.
const COLD_PROBES: usize = 4;

/// A leaf column's rows, or the reason that another reader must get them.
type LeafRows = std::result::Result<Picked, &'static str>;

fn unless_declined<T>(result: fault::Result<T>) -> Result<std::result::Result<T, &'static str>> {
    match result {
        Ok(value) => Ok(Ok(value)),
        Err(Fault::Declined(reason)) => Ok(Err(reason)),
        Err(Fault::Missing(_)) => Ok(Err("a page is not where the footer says")),
        Err(Fault::Damaged(cause)) => exec_err!("it is damaged: {cause}"),
        Err(Fault::Io(cause)) => Err((*cause).into()),
    }
}

impl OpenFile {
    fn chunk(&self, group: usize, leaf: usize) -> fault::Result<Chunk> {
        Chunk::new(&self.footer, group, leaf, self.file.object_meta.size)
    }

    /// Whether a leaf may hold categories of fixed-size binary values. arrow-rs puts a length
    /// before each of those, though the column's type says that they have none.
    fn may_have_false_width(&self, leaf: usize) -> bool {
        let file = self.footer.file_metadata();
        let column = file.schema_descr().column(leaf);
        let is_such = |field: &&Field| matches!(field.data_type(), Dictionary(_, values) if matches!(**values, FixedSizeBinary(_)));
        column.physical_type() == Type::FIXED_LEN_BYTE_ARRAY
            && column.converted_type() == ConvertedType::NONE
            && parquet_to_arrow_schema(file.schema_descr(), file.key_value_metadata()).is_ok_and(
                |stored| {
                    let root =
                        stored.fields().get(file.schema_descr().get_column_root_idx(leaf)).cloned();
                    Schema::new(Vec::from_iter(root)).flattened_fields().iter().any(is_such)
                },
            )
    }

    /// The file itself, if it is on a disk. Some of `chunks` are tried to tell whether it is
    /// cached.
    async fn on_disk(&self, chunks: &[Range<u64>]) -> Result<Option<DiskFile>> {
        let (files, listed) = (&self.files, &self.file.object_meta);
        if files.access != Access::Local {
            return Ok(None);
        }
        let answer = files.store()?.get(&listed.location).await?;
        check_version(listed, &answer.meta, &files.shared.context.runtime_env())?;
        let GetResultPayload::File(file, _) = answer.payload else { return Ok(None) };
        let some = chunks.iter().step_by(chunks.len() / COLD_PROBES + 1);
        let middles = some.map(|bytes| bytes.start.midpoint(bytes.end));
        Ok(Some(DiskFile::new(file, files.shared.bytes_read.clone(), middles)))
    }

    /// Reads each leaf's pickers in turn, on a few threads that each take the next leaf that is
    /// left.
    async fn pick_from_disk(
        &self,
        file: DiskFile,
        bytes: u64,
        leaves: Vec<Vec<Picker>>,
    ) -> Result<Vec<fault::Result<Picked>>> {
        let (is_cold, cores) = (file.is_cold, self.files.shared.workers.cores);
        let jobs = if is_cold { COLD_JOBS } else { cores }.min(leaves.len());
        let shared = Arc::new((FileBytes::Disk(file), Mutex::new(leaves.into_iter().enumerate())));
        let job = |_| {
            let (shared, pool) = (Arc::clone(&shared), self.files.memory.new_empty());
            self.files.work(is_cold, move |buffers| {
                let (file, left) = &*shared;
                let mut read = |pickers: Vec<Picker>| {
                    let mut picked = Picked::new(&pool);
                    for mut picker in pickers {
                        if is_cold {
                            picker.chunk.read_index(file)?;
                            let first = Requests::new(&picker, COLD).first(&picker, COLD);
                            first.into_iter().for_each(|bytes| file.expect(bytes));
                        }
                        picker.advance(file, buffers)?;
                        picker.finish(&mut picked)?;
                    }
                    Ok(picked)
                };
                let left = std::iter::from_fn(|| left.lock().next());
                left.map(|(index, pickers)| (index, read(pickers))).collect::<Vec<_>>()
            })
        };
        let jobs: Vec<_> = (0..jobs.min(1 + (bytes / BYTES_PER_JOB) as usize)).map(job).collect();
        let mut picked: Vec<_> = try_join_all(jobs).await?.into_iter().flatten().collect();
        picked.sort_unstable_by_key(|(index, _)| *index);
        Ok(picked.into_iter().map(|(_, own)| own).collect())
    }

    async fn pick_from_store(
        &self,
        leaves: Vec<Vec<Picker>>,
    ) -> Result<Vec<fault::Result<Picked>>> {
        let mut picked: Vec<_> =
            leaves.iter().map(|_| Ok(Picked::new(&self.files.memory))).collect();
        let by_leaf = leaves.into_iter().enumerate();
        let all = by_leaf.flat_map(|(leaf, own)| {
            own.into_iter().enumerate().map(move |(group, own)| ((group, leaf), own))
        });
        let mut all: Vec<_> = all.collect();
        all.sort_unstable_by_key(|(position, _)| *position);
        let (positions, pickers): (Vec<_>, _) = all.into_iter().unzip();
        let pickers = run_pickers(&self.files, self.files.remote(&self.file)?, pickers).await?;
        for ((_, leaf), picker) in positions.into_iter().zip(pickers) {
            if let Ok(own) = &mut picked[leaf]
                && let Err(fault) = picker.and_then(|picker| picker.finish(own))
            {
                picked[leaf] = Err(fault);
            }
        }
        Ok(picked)
    }

    async fn pick_leaves(
        &self,
        leaves: &[usize],
        listed: &[Listed],
    ) -> Result<HashMap<usize, LeafRows>> {
        let (mut results, mut known, mut pickers) = (HashMap::new(), vec![], vec![]);
        for leaf in leaves {
            if self.may_have_false_width(*leaf) {
                results.insert(*leaf, Err("it has categories of fixed-size binary values"));
                continue;
            }
            let picker = |(group, rows): &Listed| {
                Ok(Picker::new(self.chunk(*group, *leaf)?, rows, &self.files.memory))
            };
            match unless_declined(listed.iter().map(picker).collect::<fault::Result<Vec<_>>>())? {
                Ok(own) => _ = (known.push(*leaf), pickers.push(own)),
                Err(reason) => _ = results.insert(*leaf, Err(reason)),
            }
        }
        let chunks: Vec<_> =
            pickers.iter().flatten().map(|picker| picker.chunk.bytes.clone()).collect();
        let bytes = chunks.iter().map(|bytes| bytes.end - bytes.start).sum();
        let picked = match self.on_disk(&chunks).await? {
            Some(file) => self.pick_from_disk(file, bytes, pickers).await?,
            None => self.pick_from_store(pickers).await?,
        };
        for (leaf, picked) in known.into_iter().zip(picked) {
            results.insert(leaf, unless_declined(picked)?);
        }
        Ok(results)
    }

    async fn read_excerpt(
        &self,
        columns: &[usize],
        mut picked: Vec<(usize, Picked)>,
    ) -> Result<RecordBatch> {
        picked.sort_unstable_by_key(|(leaf, _)| *leaf);
        let (footer, bytes) = excerpt(&self.footer, &mut picked)?;
        let (rows, view) = (picked[0].1.rows, View { footer, backing: Backing::Memory(bytes) });
        self.in_one_batch(
            columns,
            self.read_view(columns, view, self.file.clone(), Some(rows))?,
            rows,
        )
        .await
    }

    /// The leaves of each of these columns. A partition column has none, nor has one that the file
    /// lacks. `None` if the table adapts schemas in its own way, and may find a column under
    /// another name.
    fn leaves_of(&self, columns: &[usize]) -> Option<Vec<Vec<usize>>> {
        let by_name = leaves_by_column(&self.footer);
        let leaves =
            |column: &usize| by_name.get(&self.files.stored_field(*column)?.name()[..]).cloned();
        reads_by_name(&self.files.blank, &self.file)
            .then(|| columns.iter().map(|column| leaves(column).unwrap_or_default()).collect())
    }

    /// Exactly these rows, in order. It decompresses no further than it must, and so suits few.
    pub async fn pick(&self, columns: &[usize], listed: &[Listed]) -> Result<RecordBatch> {
        use DataFusionError::{ArrowError, Execution, ParquetError};
        match self.pick_sparsely(columns, listed).await {
            // What looks like damage may be a writer's quirk, or a fault in the page index alone.
            Err(cause @ (Execution(_) | ParquetError(_) | ArrowError(..))) => {
                self.files
                    .shared
                    .whole_reads
                    .note(columns, "a page or the page index looks damaged");
                self.without_page_index().scan_listed(columns, listed).await.map_err(|_| cause)
            }
            picked => picked,
        }
    }

    async fn pick_sparsely(&self, columns: &[usize], listed: &[Listed]) -> Result<RecordBatch> {
        let whole_reads = &self.files.shared.whole_reads;
        let Some(leaves) = self.leaves_of(columns) else {
            whole_reads.note(columns, "the table adapts its files' columns in its own way");
            return self.scan_listed(columns, listed).await;
        };
        let (mut all, mut own, mut others, mut picked) = (leaves.concat(), vec![], vec![], vec![]);
        all.sort_unstable();
        let mut results =
            if all.is_empty() { HashMap::new() } else { self.pick_leaves(&all, listed).await? };
        for (column, leaves) in columns.iter().zip(leaves) {
            let rows = |leaf| {
                Ok((leaf, results.remove(&leaf).unwrap_or(Err("two columns have one name"))?))
            };
            match leaves.into_iter().map(rows).collect::<std::result::Result<Vec<_>, _>>() {
                Ok(more) => _ = (own.push(*column), picked.extend(more)),
                Err(reason) => _ = (others.push(*column), whole_reads.note(&[*column], reason)),
            }
        }
        if picked.is_empty() {
            return self.scan_listed(columns, listed).await;
        }
        let ours = self.read_excerpt(&own, picked).await?;
        if others.is_empty() {
            return Ok(ours);
        }
        let (theirs, count) = (self.scan_listed(&others, listed).await?, ours.num_rows());
        let (mut ours, mut theirs) = (ours.columns().iter(), theirs.columns().iter());
        let next =
            |column| if own.binary_search(column).is_ok() { ours.next() } else { theirs.next() };
        let arrays = columns.iter().filter_map(next).cloned().collect();
        batch_of(Arc::new(self.files.schema.project(columns)?), arrays, count)
    }

    /// Runs a `job` that reads only these `ranges`. `None` if another reader must do it.
    async fn read_within<T: Send + 'static>(
        &self,
        ranges: Vec<Range<u64>>,
        job: impl FnOnce(&FileBytes, &mut PageBuffers) -> fault::Result<T> + Send + 'static,
    ) -> Result<Option<T>> {
        let read = match self.on_disk(&ranges).await? {
            Some(file) => {
                self.files.work(false, move |buffers| job(&FileBytes::Disk(file), buffers)).await?
            }
            None => {
                let (files, file) = (Arc::clone(&self.files), self.files.remote(&self.file)?);
                let job =
                    |pieces, buffers: &mut PageBuffers| job(&FileBytes::Fetched(pieces), buffers);
                let read =
                    spawned(
                        async move { with_fetched(&files, &file, merged(ranges, 0), job).await },
                    );
                read.await?.unwrap_or(Err(NO_MEMORY))
            }
        };
        Ok(unless_declined(read)?.ok())
    }

    /// The chunks of a flat column in these row groups, with its leaf.
    fn flat_chunks(&self, column: usize, groups: &[usize]) -> Option<(usize, Vec<Chunk>)> {
        let [leaf] = self.leaves_of(&[column])?[0][..] else { return None };
        (!self.may_have_false_width(leaf)).then_some(())?;
        let chunk =
            |group: &usize| self.chunk(*group, leaf).ok().filter(|own| own.max_repetition == 0);
        Some((leaf, groups.iter().map(chunk).collect::<Option<_>>()?))
    }

    /// The dictionaries of those of `groups` whose rows all use theirs, and repeat its entries.
    /// Each comes with its group.
    pub async fn read_dictionaries(
        &self,
        column: usize,
        groups: &[usize],
    ) -> Result<Vec<(usize, ArrayRef)>> {
        let Some((leaf, chunks)) = self.flat_chunks(column, groups) else { return Ok(vec![]) };
        let name = self.files.schema.field(column).name();
        let candidate = |(group, chunk): (usize, Chunk)| {
            let own = self.footer.row_group(group);
            let is_proven = is_all_dictionary(own.column(leaf)).is_some();
            let can_tell = is_proven || self.files.access == Access::Local;
            (can_tell && may_be_all_dictionary(own, name)).then_some((group, chunk, is_proven))
        };
        let candidates: Vec<_> = groups.iter().copied().zip(chunks).filter_map(candidate).collect();
        let ranges = candidates.iter().map(|(_, own, _)| {
            own.bytes.start..own.bytes.end.min(own.first_data_page + FIRST_READ)
        });
        let mut picked = Picked::new(&self.files.memory);
        let read = self.read_within(ranges.collect(), move |bytes, buffers| {
            let mut sizes = vec![];
            for (group, chunk, is_proven) in candidates {
                if is_proven || uses_only_dictionary(bytes, chunk.clone())? {
                    let entries =
                        pick_dictionary(bytes, &chunk, chunk.rows / 2, buffers, &mut picked)?;
                    sizes.extend(entries.map(|entries| (group, entries)));
                }
            }
            Ok((picked, sizes))
        });
        let Some((picked, sizes)) = read.await?.filter(|(_, sizes)| !sizes.is_empty()) else {
            return Ok(vec![]);
        };
        let (entries, mut end) = (self.read_excerpt(&[column], vec![(leaf, picked)]).await?, 0);
        let next = |(group, size)| {
            end += size;
            (group, entries.column(0).slice(end - size, size))
        };
        Ok(sizes.into_iter().map(next).collect())
    }

    /// Takes a flag for each entry of a dictionary that [`Self::read_dictionaries`] gave, and
    /// clears those of the entries that some row uses.
    pub async fn clear_used(
        &self,
        column: usize,
        group: usize,
        mut flags: Vec<bool>,
    ) -> Result<Vec<bool>> {
        let declined = || exec_datafusion_err!("its dictionary indices cannot be read");
        let chunk = self.flat_chunks(column, &[group]).ok_or_else(declined)?.1.remove(0);
        let cleared = self.read_within(vec![chunk.bytes.clone()], move |bytes, buffers| {
            clear_used(bytes, chunk, &mut flags, buffers).map(|()| flags)
        });
        cleared.await?.ok_or_else(declined)
    }
}
