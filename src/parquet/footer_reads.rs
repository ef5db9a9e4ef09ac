//! Reads the footers of a table's files, each once and with little else.
//!
//! They are kept in the session's cache of metadata. Those of a few files are parsed, as DataFusion
//! keeps them too. Those of many are only [skimmed](super::skim).

use std::any::Any;

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::{DataFusionError, HashMap, Result, exec_datafusion_err};
use datafusion::datasource::physical_plan::parquet::metadata::CachedParquetMetaData;
use datafusion::execution::cache::cache_manager::{CachedFileMetadataEntry, FileMetadata};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::object_store::local::LocalFileSystem;
use datafusion::object_store::{GetResultPayload, ObjectMeta, ObjectStore, ObjectStoreExt};
use datafusion::parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, stream};

use super::disk::read_at;
use super::files::on_thread;
use super::skim::{Frames, Skimmed};
use super::store::{get_listed, has_time, is_same_version};

/// With no more files than this, most are opened anyway.
const MOST_PARSED: usize = 64;
/// One thread reads this many local files in a row.
const FILES_PER_JOB: usize = 256;
/// A footer is followed by its length and the format's name.
const TRAILER: usize = 8;
/// The first read of a file. A second one costs little on a disk, and a round trip to a store.
const LOCAL_READ: u64 = 8 << 10;
const REMOTE_READ: u64 = 64 << 10;
/// With few files it may be longer, up to this share of a file and this many bytes.
const FOOTERS_PER_FILE: u64 = 64;
const REMOTE_READ_OF_FEW: u64 = 512 << 10;

/// One file's footer, with or without its page index.
#[derive(Clone, Debug)]
pub enum Footer {
    Parsed(Arc<ParquetMetaData>),
    Skimmed(Arc<Skimmed>),
}

impl FileMetadata for Skimmed {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn memory_size(&self) -> usize {
        self.bytes_held
    }

    fn extra_info(&self) -> HashMap<String, String> {
        HashMap::new()
    }
}

/// Whether a listing would show that the file has been written again.
pub fn has_version(file: &ObjectMeta) -> bool {
    file.e_tag.is_some() || has_time(file)
}

impl Footer {
    /// The rows of each row group.
    pub fn lengths(&self) -> Vec<u64> {
        match self {
            Self::Parsed(own) => {
                own.row_groups().iter().map(|group| group.num_rows().max(0) as u64).collect()
            }
            Self::Skimmed(own) => own.lengths.clone(),
        }
    }

    pub fn parse(&self) -> Result<Arc<ParquetMetaData>> {
        match self {
            Self::Parsed(own) => Ok(Arc::clone(own)),
            Self::Skimmed(own) => Ok(Arc::new(own.parse()?)),
        }
    }

    /// The cache knows a file by its path alone, whatever its store, and would overlook a new ETag.
    /// So an entry that may be another file's is taken out, where DataFusion's reader cannot find
    /// it either.
    fn cached(runtime: &RuntimeEnv, file: &ObjectMeta) -> Option<Self> {
        let cache = runtime.cache_manager.get_file_metadata_cache();
        let entry = cache.get(&file.location)?;
        let is_alike =
            entry.meta.e_tag.is_some() == file.e_tag.is_some() && entry.is_valid_for(file);
        if !(has_version(file) && is_alike && is_same_version(&entry.meta, file)) {
            cache.remove(&file.location);
            return None;
        }
        let entry: Arc<dyn Any + Send + Sync> = entry.file_metadata;
        match entry.downcast_ref::<CachedParquetMetaData>() {
            Some(parsed) => Some(Self::Parsed(Arc::clone(parsed.parquet_metadata()))),
            None => entry.downcast().ok().map(Self::Skimmed),
        }
    }

    pub fn cache(&self, runtime: &RuntimeEnv, file: &ObjectMeta) {
        let entry: Arc<dyn FileMetadata> = match self.clone() {
            Self::Parsed(own) => Arc::new(CachedParquetMetaData::new(own)),
            Self::Skimmed(own) => own,
        };
        let entry = CachedFileMetadataEntry::new(file.clone(), entry);
        runtime.cache_manager.get_file_metadata_cache().put(&file.location, entry);
    }

    /// `end` has the footer and its trailer. It is only skimmed if there are `frames` to share.
    fn of(end: &[u8], frames: Option<&mut Frames>) -> Option<Self> {
        let footer = &end[end.len().checked_sub(length_in(end)?)?..end.len() - TRAILER];
        match frames.and_then(|frames| Skimmed::of(footer, frames)) {
            Some(skimmed) => Some(Self::Skimmed(Arc::new(skimmed))),
            None => {
                Some(Self::Parsed(Arc::new(ParquetMetaDataReader::decode_metadata(footer).ok()?)))
            }
        }
    }
}

/// The length of the footer and the trailer that a file ends with. `None` unless it is plain
/// Parquet.
fn length_in(end: &[u8]) -> Option<usize> {
    let length = end.strip_suffix(b"PAR1")?.last_chunk()?;
    (u32::from_le_bytes(*length) as usize).checked_add(TRAILER)
}

fn path_of(file: &ObjectMeta) -> Option<PathBuf> {
    // The library's way goes through a URL, and takes a tenth as long as reading the footer does.
    if cfg!(unix) {
        return Some(format!("/{}", file.location).into());
    }
    LocalFileSystem::new().path_to_filesystem(&file.location).ok()
}

/// Whether the store is the file system as it is, so that its files may be opened without it.
async fn is_the_disk(store: &dyn ObjectStore, file: &ObjectMeta) -> bool {
    let payload = store.get(&file.location).await.map(|answer| answer.payload);
    matches!(payload, Ok(GetResultPayload::File(_, path)) if Some(&path) == path_of(file).as_ref())
}

/// Where the footer starts, if that is before the `end` of the file that has been read.
fn unread_start(file: &ObjectMeta, end: &[u8]) -> Result<Option<u64>> {
    let Some(length) = length_in(end).filter(|length| *length > end.len()) else { return Ok(None) };
    let start = file.size.checked_sub(length as u64);
    start
        .map(Some)
        .ok_or_else(|| exec_datafusion_err!("it is damaged: its footer is longer than the file"))
}

/// Reads at least the footer and the trailer into `end`. Returns whether it could.
fn read_end(file: &ObjectMeta, end: &mut Vec<u8>) -> Result<bool> {
    let Some(opened) = path_of(file).and_then(|path| File::open(path).ok()) else {
        return Ok(false);
    };
    let read = |start: u64, end: &mut Vec<u8>| {
        end.resize((file.size - start) as usize, 0);
        read_at(&opened, start, end).is_ok()
    };
    Ok(read(file.size.saturating_sub(LOCAL_READ), end)
        && unread_start(file, end)?.is_none_or(|start| read(start, end)))
}

async fn fetch_end(
    store: &dyn ObjectStore,
    file: &ObjectMeta,
    guess: u64,
    runtime: &RuntimeEnv,
) -> Result<Vec<u8>> {
    let start = file.size.saturating_sub(guess);
    let end = get_listed(store, file, start..file.size, runtime).await?;
    match unread_start(file, &end)? {
        Some(first) => Ok([get_listed(store, file, first..start, runtime).await?, end].concat()),
        None => Ok(end.into()),
    }
}

fn naming(file: &ObjectMeta) -> impl FnOnce(DataFusionError) -> DataFusionError {
    |cause| cause.context(format!("cannot read the file {}", file.location))
}

/// Each file's footer. It is `None` where the footer is damaged or encrypted, or a local file
/// cannot be opened. DataFusion's reader should then try, and word the error.
pub async fn read_footers(
    runtime: &RuntimeEnv,
    options: &ConfigOptions,
    url: &ObjectStoreUrl,
    files: &[&ObjectMeta],
) -> Result<Vec<Option<Footer>>> {
    let mut footers: Vec<_> = files.iter().map(|file| Footer::cached(runtime, file)).collect();
    let is_unread =
        |index: &usize| footers[*index].is_none() && files[*index].size >= TRAILER as u64;
    let (unread, store): (Vec<_>, _) =
        ((0..files.len()).filter(is_unread).collect(), runtime.object_store(url)?);
    let Some(first) = unread.first().map(|index| files[*index]) else { return Ok(footers) };
    let (at_once, skims) =
        (options.execution.meta_fetch_concurrency.into(), files.len() > MOST_PARSED);
    let mut read = vec![];
    if *url == ObjectStoreUrl::local_filesystem() && is_the_disk(&*store, first).await {
        let job = |indices: &[usize]| {
            let own: Vec<_> = indices.iter().map(|index| files[*index].clone()).collect();
            let job = move || {
                let (mut frames, mut end) = (Frames::default(), vec![]);
                let read = |file| {
                    let is_read = read_end(file, &mut end).map_err(naming(file))?;
                    Ok(is_read.then(|| Footer::of(&end, skims.then_some(&mut frames))).flatten())
                };
                own.iter().map(read).collect::<Result<Vec<_>>>()
            };
            on_thread(job).map(Result::flatten)
        };
        let jobs: Vec<_> =
            unread.chunks(unread.len().div_ceil(at_once).min(FILES_PER_JOB)).map(job).collect();
        read = stream::iter(jobs).buffered(at_once).try_concat().await?;
    } else {
        let most = if skims { REMOTE_READ } else { REMOTE_READ_OF_FEW };
        let fetch = |index: &usize| {
            let guess = (files[*index].size / FOOTERS_PER_FILE).clamp(REMOTE_READ, most);
            fetch_end(&*store, files[*index], guess, runtime).map_err(naming(files[*index]))
        };
        let fetches: Vec<_> = unread.iter().map(fetch).collect();
        let (mut ends, mut frames) = (stream::iter(fetches).buffered(at_once), Frames::default());
        while let Some(end) = ends.try_next().await? {
            read.push(Footer::of(&end, skims.then_some(&mut frames)));
        }
    }
    for (index, footer) in unread.into_iter().zip(read) {
        footer.iter().for_each(|footer| footer.cache(runtime, files[index]));
        footers[index] = footer;
    }
    Ok(footers)
}
