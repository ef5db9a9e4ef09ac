//! Writes the parts of a split as Parquet, in one pass and bounded memory.
//!
//! Each partition of the plan writes a file of its own in each part's folder.
//! `COPY ... PARTITIONED BY` would hold a whole row group for every part, and write nothing for an
//! empty one.

use std::collections::HashSet;
use std::collections::hash_map::{Entry, HashMap};
use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::{Compression, ZstdLevel};
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::physical_plan::{ExecutionPlan, execute_stream_partitioned};
use futures::TryStreamExt;
use futures::future::try_join_all;

use crate::parts::Splitter;

/// What one partition may hold of row groups that are not yet written, over all parts.
const BUFFERED_BYTES: usize = 48 << 20;

/// A file that is open only while it is written to, since there can be more parts than descriptors.
struct Appender(PathBuf);

impl Write for Appender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = File::options().create(true).append(true).open(&self.0);
        written.and_then(|mut file| file.write(bytes)).map_err(|cause| {
            io::Error::new(cause.kind(), format!("cannot write {}: {cause}", self.0.display()))
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A writer of a split's parts, each to a folder of Parquet files.
pub struct PartFiles {
    pub splitter: Splitter,
    /// One folder for each part. They exist, and are empty.
    pub folders: Vec<PathBuf>,
}

impl PartFiles {
    fn create(&self, part: usize, partition: usize) -> Result<ArrowWriter<Appender>> {
        let file = Appender(self.folders[part].join(format!("part-{partition:05}.parquet")));
        let properties =
            WriterProperties::builder().set_compression(Compression::ZSTD(ZstdLevel::default()));
        let schema = Arc::clone(&self.splitter.schema);
        Ok(ArrowWriter::try_new(file, schema, Some(properties.build()))?)
    }

    /// Returns the parts that got a file.
    async fn write_partition(
        self: Arc<Self>,
        partition: usize,
        mut batches: SendableRecordBatchStream,
    ) -> Result<Vec<usize>> {
        let (mut writers, mut buffered) = (HashMap::<_, ArrowWriter<_>>::new(), 0);
        while let Some(batch) = batches.try_next().await? {
            for (part, rows) in self.splitter.split(&batch)? {
                let writer = match writers.entry(part) {
                    Entry::Occupied(open) => open.into_mut(),
                    Entry::Vacant(new) => new.insert(self.create(part, partition)?),
                };
                buffered -= writer.memory_size();
                writer.write(&rows)?;
                buffered += writer.memory_size();
            }
            if buffered > BUFFERED_BYTES {
                let mut fullest: Vec<_> = writers.values_mut().collect();
                fullest.sort_by_cached_key(|writer| writer.memory_size());
                while let Some(writer) = fullest.pop().filter(|_| buffered > BUFFERED_BYTES / 2) {
                    buffered -= writer.memory_size();
                    writer.flush()?;
                }
            }
            // Ctrl-C takes effect here.
            tokio::task::yield_now().await;
        }
        let close = |(part, writer): (usize, ArrowWriter<_>)| Ok(writer.close().map(|_| part)?);
        writers.into_iter().map(close).collect()
    }

    /// Runs `plan`, and writes each row to its part. An empty part gets a file with just the
    /// columns.
    pub async fn write(self, plan: Arc<dyn ExecutionPlan>, task: Arc<TaskContext>) -> Result<()> {
        let this = Arc::new(self);
        let partitions = execute_stream_partitioned(plan, task)?.into_iter().enumerate();
        let tasks = partitions.map(|(partition, batches)| {
            let task = SpawnedTask::spawn(Arc::clone(&this).write_partition(partition, batches));
            async {
                task.join_unwind()
                    .await
                    .map_err(|cause| DataFusionError::ExecutionJoin(cause.into()))?
            }
        });
        let tasks: Vec<_> = tasks.collect();
        let written: HashSet<_> = try_join_all(tasks).await?.into_iter().flatten().collect();
        for part in (0..this.folders.len()).filter(|part| !written.contains(part)) {
            this.create(part, 0)?.close()?;
        }
        Ok(())
    }
}
