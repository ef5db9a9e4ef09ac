//! From paths to a table. A session remembers what pipes gave, and the surveys of files that have
//! not changed.

use std::collections::HashMap;
use std::io::{IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::local::LocalFileSystem;
use datafusion::object_store::{ObjectMeta, ObjectStoreExt};
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::format::FileKind;
use super::listing::{ListedFile, Listing, local_url};
use super::parquet_columns::ParquetColumns;
use super::scratch::{Folder, ScratchDir, cannot_write};
use super::stores::Stores;
use super::table::{Contents, table_of};
use super::text::options::ReadOptions;
use super::text::source::Source;
use super::text::{Surveyed, survey_delimited, survey_json};
use super::watch::Watch;
use crate::parquet::footer_reads::has_version;
use crate::process::with_rayon;

const STDIN: [&str; 3] = ["/dev/stdin", "/dev/fd/0", "/proc/self/fd/0"];

pub fn no_file(path: &str) -> DataFusionError {
    std::io::Error::new(std::io::ErrorKind::NotFound, format!("no file matches '{path}'")).into()
}

pub async fn blocking<T: Send + 'static>(
    job: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let joined = SpawnedTask::spawn_blocking(|| with_rayon(job)).join_unwind().await;
    joined.map_err(|cause| DataFusionError::ExecutionJoin(cause.into()))?
}

/// Whether `path` can be read only once.
pub fn is_pipe(path: &str) -> bool {
    STDIN.contains(&path)
        || std::fs::metadata(path).is_ok_and(|file| !file.is_file() && !file.is_dir())
}

pub fn on_disk(file: &ObjectMeta) -> Result<PathBuf> {
    Ok(LocalFileSystem::new().path_to_filesystem(&file.location)?)
}

async fn described(file: &Path) -> Result<ObjectMeta> {
    Ok(LocalFileSystem::new().head(local_url(file)?.prefix()).await?)
}

/// The path with the home folder in place of a leading `~`.
pub fn with_home(path: &str) -> String {
    match path.strip_prefix("~/").zip(std::env::home_dir()) {
        Some((rest, home)) if !Path::new("~").exists() => home.join(rest).to_string_lossy().into(),
        _ => path.into(),
    }
}

/// A table of text files, as they were when they were surveyed.
#[derive(Debug)]
pub struct TextTable {
    files: Vec<ListedFile>,
    format: FileKind,
    pub surveyed: Surveyed,
    /// The local copies that are read instead of the files, if there are any.
    pub stand_ins: Option<Vec<ObjectMeta>>,
    folder: Arc<Folder>,
}

impl TextTable {
    #[cfg(feature = "cli")]
    pub fn rows_by_file(&self) -> impl Iterator<Item = (&ObjectMeta, u64)> {
        let file = |at: usize| self.stand_ins.as_ref().map_or(&self.files[at].meta, |all| &all[at]);
        self.surveyed.rows.iter().enumerate().map(move |(at, rows)| (file(at), *rows))
    }
}

/// One session's opener of paths, with its caches and its temporary files.
#[derive(Debug, Default)]
pub struct PathOpener {
    pub on_cluster: bool,
    pub stdin_has_commands: bool,
    pub stores: Stores,
    pub scratch: Arc<ScratchDir>,
    /// The surveys so far, keyed by the `read_csv` call of their paths and options.
    pub texts: Mutex<HashMap<String, Arc<TextTable>>>,
    pub piped: tokio::sync::Mutex<HashMap<String, (PathBuf, Folder)>>,
}

impl PathOpener {
    /// A file with all that a pipe gives. Later reads of the pipe get the same one.
    pub async fn spooled(&self, path: &str, watch: &Arc<Watch>) -> Result<PathBuf> {
        let (is_stdin, mut piped) = (STDIN.contains(&path), self.piped.lock().await);
        let path = if is_stdin { STDIN[0] } else { path }.to_owned();
        if let Some((file, _)) = piped.get(&path) {
            return Ok(file.clone());
        }
        if is_stdin && (self.stdin_has_commands || std::io::stdin().is_terminal()) {
            return exec_err!(
                "standard input has no data for '{path}'. Pipe the data in, and give the SQL with -c or -f"
            );
        }
        let (folder, watch, name) = (self.scratch.folder(), Arc::clone(watch), path.clone());
        let (file, mut copy) = folder.create("piped", 0)?;
        blocking(move || {
            let failed = |cause| exec_datafusion_err!("cannot read {name}: {cause}");
            let pipe: Box<dyn Read> = match is_stdin {
                true => Box::new(std::io::stdin()),
                false => Box::new(std::fs::File::open(&name).map_err(failed)?),
            };
            let (_pass, mut pipe, mut buffer) =
                (watch.begin(None), watch.counting(pipe), vec![0; 1 << 18]);
            loop {
                match pipe.read(&mut buffer) {
                    Ok(0) => return Ok(()),
                    Ok(length) => copy.write_all(&buffer[..length]).map_err(cannot_write)?,
                    Err(cause) if cause.kind() == std::io::ErrorKind::Interrupted => {}
                    Err(cause) => return Err(failed(cause)),
                }
            }
        })
        .await?;
        piped.insert(path, (file.clone(), folder));
        Ok(file)
    }

    /// The files that `path` matches, whatever table they may be of.
    pub async fn list(
        &self,
        state: &SessionState,
        path: &str,
        watch: &Arc<Watch>,
    ) -> Result<Listing> {
        self.list_as(state, path, false, watch).await
    }

    /// `opens_tables` is as for [`Listing::of`].
    async fn list_as(
        &self,
        state: &SessionState,
        path: &str,
        opens_tables: bool,
        watch: &Arc<Watch>,
    ) -> Result<Listing> {
        let local = ObjectStoreUrl::local_filesystem();
        if self.stores.is_local(path) && is_pipe(path) {
            let meta = described(&self.spooled(path, watch).await?).await?;
            let files = vec![ListedFile { name: path.into(), meta, folders: vec![] }];
            return Ok(Listing::of_files(local, files));
        }
        if opens_tables && self.has_delta_log(state, path).await? {
            return Ok(Listing { is_delta_table: true, ..Listing::of_files(local, vec![]) });
        }
        let listed = Listing::of(state, &self.stores, &with_home(path), opens_tables, watch).await;
        let mut listing = listed.map_err(|cause| match cause {
            DataFusionError::ObjectStore(_) => cause.context(format!("cannot list '{path}'")),
            other => other,
        })?;
        self.warn_of_log_above(state, path, watch).await?;
        // A plan loses its glob on the way to a cluster.
        listing.plain.take_if(|(url, _)| self.on_cluster && url.get_glob().is_some());
        Ok(listing)
    }

    /// The table for an unquoted name that is also a folder's. `None`, and no error, unless the
    /// folder holds files of a known format.
    pub async fn folder_of_data(
        &self,
        state: &SessionState,
        name: &str,
        watch: &Arc<Watch>,
    ) -> Result<Option<Arc<dyn TableProvider>>> {
        if self.has_delta_log(state, name).await? {
            return self.delta(state, name, None).await.map(Some);
        }
        let listing = self.list(state, name, &Arc::default()).await.ok();
        let format =
            listing.and_then(|all| FileKind::of_extension(all.files.first()?.extension(), state));
        match format {
            None | Some(FileKind::Text) => Ok(None),
            Some(_) => self.table(state, &[name.into()], watch).await,
        }
    }

    /// `None` if the only path matches no file.
    pub async fn table(
        &self,
        state: &SessionState,
        paths: &[String],
        watch: &Arc<Watch>,
    ) -> Result<Option<Arc<dyn TableProvider>>> {
        self.table_as(state, paths, None, watch).await
    }

    /// With `options`, the files are delimited text whatever their extension.
    pub async fn table_as(
        &self,
        state: &SessionState,
        paths: &[String],
        options: Option<ReadOptions>,
        watch: &Arc<Watch>,
    ) -> Result<Option<Arc<dyn TableProvider>>> {
        let mut all: Option<Listing> = None;
        for path in paths {
            let listing = self.list_as(state, path, options.is_none(), watch).await?;
            if listing.is_delta_table {
                return match paths.len() {
                    1 => self.delta(state, path, None).await.map(Some),
                    _ => plan_err!(
                        "'{path}' is a Delta table, and so must be the only path. To join tables, use UNION ALL"
                    ),
                };
            }
            if listing.files.is_empty() {
                return if paths.len() == 1 { Ok(None) } else { Err(no_file(path)) };
            }
            all = Some(if let Some(all) = all { all.joined(listing)? } else { listing });
        }
        let Some(mut listing) = all else { return plan_err!("the list of paths is empty") };
        if listing.files.iter().all(|file| file.meta.size == 0) {
            watch.warn(format!("{} is empty", listing.files[0].name));
        } else {
            listing.files.retain(|file| file.meta.size > 0);
        }
        let format = match options {
            Some(_) => FileKind::Delimited,
            None => format_of(state, &listing).await?,
        };
        let format = match format {
            FileKind::Binary(name) if name == "parquet" => {
                let columns = ParquetColumns::of(state, &listing, HashMap::new(), watch).await?;
                return table_of(listing, columns.contents, None).map(Some);
            }
            FileKind::Binary(name) => {
                let contents = Contents::of_binary(state, &name, &listing).await?;
                return table_of(listing, contents, None).map(Some);
            }
            text => text,
        };
        let text = self
            .text_table(state, paths, &listing, format, options.unwrap_or_default(), watch)
            .await?;
        text.surveyed.warnings.iter().for_each(|warning| watch.warn(warning.clone()));
        if let Some(stand_ins) = &text.stand_ins {
            listing
                .files
                .iter_mut()
                .zip(stand_ins)
                .for_each(|(file, meta)| file.meta = meta.clone());
            (listing.store, listing.plain) = (ObjectStoreUrl::local_filesystem(), None);
        }
        let Surveyed { format, schema, .. } = &text.surveyed;
        let contents = Contents { format: Arc::clone(format), schema: Arc::clone(schema) };
        table_of(listing, contents, Some(Arc::clone(&text.folder))).map(Some)
    }

    async fn text_table(
        &self,
        state: &SessionState,
        paths: &[String],
        listing: &Listing,
        format: FileKind,
        mut options: ReadOptions,
        watch: &Arc<Watch>,
    ) -> Result<Arc<TextTable>> {
        if !state.config_options().catalog.has_header {
            options.header.get_or_insert(false);
        }
        let key = options.call(paths);
        let known = self.texts.lock().get(&key).cloned();
        // A file with no version may have changed unseen.
        let known = known.filter(|_| listing.files.iter().all(|file| has_version(&file.meta)));
        if let Some(known) =
            known.filter(|known| known.files == listing.files && known.format == format)
        {
            return Ok(known);
        }
        let (folder, is_remote) =
            (Arc::new(self.scratch.folder()), listing.store != ObjectStoreUrl::local_filesystem());
        let bytes = listing.files.iter().map(|file| file.meta.size).sum();
        let local = match is_remote {
            true => downloaded(state, listing, &folder, bytes, watch).await?,
            false => listing.files.iter().map(|file| on_disk(&file.meta)).collect::<Result<_>>()?,
        };
        let named: Vec<_> =
            listing.files.iter().map(|file| file.name.clone()).zip(local.clone()).collect();
        let (target, watch, named_format) =
            (Arc::clone(&folder), Arc::clone(watch), format.clone());
        let surveyed = blocking(move || {
            let _pass = watch.begin(Some(bytes));
            let mut sources: Vec<_> = named
                .into_iter()
                .map(|(name, file)| Source::open_with(name, file, options))
                .collect::<Result<_>>()?;
            let format = match named_format {
                FileKind::Text => FileKind::of_text(&sources[0].head(0)?.0),
                known => known,
            };
            if format != FileKind::Json {
                return survey_delimited(&sources, &target, &watch);
            }
            sources.iter_mut().for_each(|source| source.is_json = true);
            survey_json(&sources, &target, &watch)
        })
        .await?;
        let mut stand_ins = None;
        if let Some(files) =
            surveyed.copies.as_ref().or((is_remote && !self.on_cluster).then_some(&local))
        {
            let mut all = vec![];
            for file in files {
                all.push(described(file).await?);
            }
            stand_ins = Some(all);
        }
        let text = Arc::new(TextTable {
            files: listing.files.clone(),
            format,
            surveyed,
            stand_ins,
            folder,
        });
        self.texts.lock().insert(key, Arc::clone(&text));
        Ok(text)
    }
}

async fn format_of(state: &SessionState, listing: &Listing) -> Result<FileKind> {
    let known = |file: &ListedFile| {
        FileKind::of_extension(file.extension(), state).filter(|format| *format != FileKind::Text)
    };
    let first = &listing.files[0];
    let format = known(first);
    if let Some(other) = listing.files.iter().find(|file| known(file) != format) {
        return plan_err!(
            "{} and {} are of different formats, but a table has one",
            first.name,
            other.name
        );
    }
    match format {
        Some(format) => Ok(format),
        None if first.meta.size == 0 => Ok(FileKind::Text),
        None => {
            let store = state.runtime_env().object_store(&listing.store)?;
            let start = store.get_range(&first.meta.location, 0..first.meta.size.min(8)).await?;
            Ok(FileKind::of_first_bytes(&start))
        }
    }
}

/// Downloads the files. Text is read twice, and this way it crosses the network only once.
async fn downloaded(
    state: &SessionState,
    listing: &Listing,
    folder: &Folder,
    bytes: u64,
    watch: &Arc<Watch>,
) -> Result<Vec<PathBuf>> {
    let (store, _pass) =
        (state.runtime_env().object_store(&listing.store)?, watch.begin(Some(bytes)));
    let download = |(index, file): (usize, &ListedFile)| {
        let (store, location) = (Arc::clone(&store), file.meta.location.clone());
        async move {
            let (path, mut copy) = folder.create("fetched", index)?;
            let mut pieces = store.get(&location).await?.into_stream();
            while let Some(piece) = pieces.try_next().await? {
                watch.count(piece.len())?;
                copy.write_all(&piece).map_err(cannot_write)?;
            }
            Ok::<_, DataFusionError>(path)
        }
    };
    let downloads: Vec<_> = listing.files.iter().enumerate().map(download).collect();
    futures::StreamExt::buffered(futures::stream::iter(downloads), 8).try_collect().await
}
