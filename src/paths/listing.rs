//! The files that a path names.
//!
//! Where DataFusion's own listing of a folder or a plain glob finds data, that is the answer.

use std::collections::BTreeMap;
use std::path::{Path, is_separator};

use datafusion::common::{Result, plan_datafusion_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::SessionState;
use datafusion::execution::cache::TableScopedPath;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::{self, ObjectMeta, ObjectStoreExt};
use futures::TryStreamExt;
use glob::{MatchOptions, Pattern};
use url::Url;

use super::format::{FileKind, extension_of};
use super::stores::Stores;
use super::watch::Watch;

const WILDCARDS: [char; 3] = ['*', '?', '['];
pub const DELTA_LOG: &str = "_delta_log";
/// Writers keep their own records and unfinished work in these.
const PRIVATE_FOLDERS: [&str; 3] = [DELTA_LOG, "_spark_metadata", "_temporary"];

/// One file that a path matched.
#[derive(Clone, Debug, PartialEq)]
pub struct ListedFile {
    /// The file's path, as the user would write it.
    pub name: String,
    pub meta: ObjectMeta,
    /// The folders between the path's fixed start and the file.
    pub folders: Vec<String>,
}

impl ListedFile {
    fn file_name(&self) -> &str {
        self.meta.location.filename().unwrap_or_default()
    }

    pub fn extension(&self) -> &str {
        extension_of(self.file_name())
    }

    /// Whether the file is one like `_SUCCESS`, a checksum or a Mac's `._a.csv`, and `pattern` does
    /// not ask for such names.
    fn is_hidden(&self, pattern: &str) -> bool {
        let asked = pattern.rsplit('/').next().unwrap_or_default();
        ["._", ".", "_"]
            .iter()
            .any(|mark| self.file_name().starts_with(mark) && !asked.starts_with(mark))
    }

    fn is_in_private_folder(&self, pattern: &str) -> bool {
        let is_private = |name: &str| name.starts_with('.') || PRIVATE_FOLDERS.contains(&name);
        self.folders.iter().any(|name| is_private(name) && !pattern.contains(name))
    }

    /// A pattern may name a folder above the file, and need not spell out `key=value` folders.
    fn matches(&self, pattern: &Pattern) -> bool {
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        [true, false].into_iter().any(|with_keys| {
            let folders = self.folders.iter().filter(|name| with_keys || !name.contains('='));
            let mut path = String::new();
            folders.map(String::as_str).chain([self.file_name()]).any(|part| {
                path = if path.is_empty() { part.into() } else { format!("{path}/{part}") };
                pattern.matches_with(&path, options)
            })
        })
    }
}

/// The files that some paths match, all in one object store.
#[derive(Clone, Debug)]
pub struct Listing {
    pub store: ObjectStoreUrl,
    /// In order of their locations.
    pub files: Vec<ListedFile>,
    /// A URL and an extension with which DataFusion lists just these files.
    pub plain: Option<(ListingTableUrl, String)>,
    /// Whether the path is a Delta table's folder. Its log lists its files, so there are none here.
    pub is_delta_table: bool,
}

pub fn url_of(path: &str) -> Option<Url> {
    Url::parse(path).ok().filter(|_| path.contains("://"))
}

pub fn local_url(path: &Path) -> Result<ListingTableUrl> {
    let absolute =
        std::path::absolute(if path.as_os_str().is_empty() { Path::new(".") } else { path })?;
    let url = if absolute.is_dir() {
        Url::from_directory_path(&absolute)
    } else {
        Url::from_file_path(&absolute)
    };
    // Parsing resolves any `..`.
    let url = url.ok().and_then(|url| Url::parse(url.as_str()).ok());
    let url = url.ok_or_else(|| plan_datafusion_err!("{} is not a valid path", path.display()))?;
    ListingTableUrl::try_new(url, None)
}

/// The start of a path that has no wildcard, or that exists as it is spelled, and the rest.
pub fn split(path: &str, is_local: bool) -> (&str, &str) {
    let first_wildcard = match url_of(path) {
        Some(url) if url.scheme().starts_with("http") => None,
        _ if !is_local => path.find('*'),
        _ => path.match_indices(WILDCARDS).map(|(at, _)| at).find(|at| {
            let end = path[*at..].find(is_separator).map_or(path.len(), |length| at + length);
            !Path::new(&path[..end]).exists()
        }),
    };
    first_wildcard.map_or((path, ""), |at| {
        path.split_at(path[..at].rfind(is_separator).map_or(0, |at| at + 1))
    })
}

/// Every file under `url`, at any depth, or else the one file that it names.
async fn all_under(state: &SessionState, url: &ListingTableUrl) -> Result<Vec<ObjectMeta>> {
    let (store, mut state) = (state.runtime_env().object_store(url)?, state.clone());
    if url.scheme().starts_with("http") && !url.is_collection() {
        return match store.head(url.prefix()).await {
            Err(object_store::Error::NotFound { .. }) => Ok(vec![]),
            found => Ok(vec![found?]),
        };
    }
    // Listing a disk is cheap, and a file that was just written must show.
    if let Some(cache) =
        state.runtime_env().cache_manager.get_list_files_cache().filter(|_| url.is_folder())
    {
        cache.remove(&TableScopedPath { table: None, path: url.prefix().clone() });
    }
    state.config_mut().options_mut().execution.listing_table_ignore_subdirectory = false;
    url.list_all_files(&state, store.as_ref(), "").await?.try_collect().await
}

/// A table format's name, and the way to read its tables rightly.
type TableFormat = (&'static str, &'static str);
pub const DELTA: TableFormat = ("Delta Lake", "give just its folder as the path");
const ICEBERG: TableFormat =
    ("Iceberg", "load it with pyiceberg, and pass it to datafusion_sampling.sample");

pub fn warn_of_table(path: &str, (format, remedy): TableFormat, watch: &Watch) {
    watch.warn(format!(
        "'{path}' is in a table of {format}, whose files can include deleted rows. They are read as plain files. To read the table, {remedy}"
    ));
}

/// The table format whose folder holds these files, or is above them.
fn table_format(start: &str, is_local: bool, all: &[ListedFile]) -> Option<TableFormat> {
    let is_iceberg = |name: &str| name.ends_with(".metadata.json");
    let within = all.iter().find_map(|file| match file.folders.last()?.as_str() {
        DELTA_LOG => Some(DELTA),
        "metadata" if is_iceberg(file.file_name()) => Some(ICEBERG),
        _ => None,
    });
    let above = || {
        let start = std::path::absolute(Path::new(start).join(".")).ok().filter(|_| is_local)?;
        let is_part = |folder: &&Path| {
            let name = folder.file_name().unwrap_or_default().to_string_lossy();
            name.contains('=') || name == "data"
        };
        let root = start.ancestors().find(|folder| !is_part(folder))?;
        if root.join(DELTA_LOG).is_dir() {
            return Some(DELTA);
        }
        let mut entries = std::fs::read_dir(root.join("metadata")).ok()?.flatten();
        entries.any(|entry| is_iceberg(&entry.file_name().to_string_lossy())).then_some(ICEBERG)
    };
    within.or_else(above)
}

/// The extension that most of the data's bytes have, in lower case. `None` if none is known.
fn main_extension(files: &[&ListedFile], state: &SessionState) -> Option<String> {
    let mut bytes = BTreeMap::<_, u64>::new();
    for file in files {
        *bytes.entry(file.extension().to_lowercase()).or_default() += file.meta.size;
    }
    let known = bytes.into_iter().filter_map(|(extension, bytes)| {
        // A text file beside others is likely to be notes about them.
        Some((FileKind::of_extension(&extension, state)? != FileKind::Text, bytes, extension))
    });
    known.max().map(|(.., extension)| extension)
}

impl Listing {
    pub fn of_files(store: ObjectStoreUrl, files: Vec<ListedFile>) -> Self {
        Self { store, files, plain: None, is_delta_table: false }
    }

    /// Lists `path`. The listing has no files if the path matches none. Unless the caller
    /// `opens_tables`, a Delta table's folder is listed as any other, with a warning.
    pub async fn of(
        state: &SessionState,
        stores: &Stores,
        path: &str,
        opens_tables: bool,
        watch: &Watch,
    ) -> Result<Self> {
        let is_local = stores.is_local(path);
        // In fsspec's `zip://a/*.csv::b.zip`, what follows the glob says where the archive is.
        let outer =
            path.find('*').filter(|_| !is_local).and_then(|at| Some(at + path[at..].find("::")?));
        let (inner, outer) = path.split_at(outer.unwrap_or(path.len()));
        let (start, pattern) = split(inner, is_local);
        if is_local && !start.is_empty() && !Path::new(start).exists() {
            return Ok(Self::of_files(ObjectStoreUrl::local_filesystem(), vec![]));
        }
        let url = stores.locate(state.runtime_env(), &format!("{start}{outer}")).await?;
        let (store, all) = (url.object_store(), all_under(state, &url).await?);
        if let [meta] = &all[..]
            && meta.location == *url.prefix()
        {
            let files = vec![ListedFile { name: path.into(), meta: meta.clone(), folders: vec![] }];
            return Ok(Self { plain: Some((url, String::new())), ..Self::of_files(store, files) });
        }
        let start = if start.is_empty() || start.ends_with(is_separator) {
            start.into()
        } else {
            format!("{start}/")
        };
        let found = |meta: ObjectMeta| {
            let mut folders: Vec<String> =
                url.strip_prefix(&meta.location)?.map(Into::into).collect();
            let name = format!("{start}{}", folders.join("/"));
            folders.pop();
            Some(ListedFile { name, meta, folders })
        };
        let mut all: Vec<_> = all.into_iter().filter_map(found).collect();
        all.sort_by(|a, b| a.meta.location.cmp(&b.meta.location));
        if pattern.is_empty() && all.iter().any(|file| file.folders == [DELTA_LOG]) && opens_tables
        {
            return Ok(Self { is_delta_table: true, ..Self::of_files(store, vec![]) });
        }
        table_format(&start, is_local, &all).inspect(|format| warn_of_table(path, *format, watch));
        let pattern = pattern.trim_end_matches('/');
        let glob = Pattern::new(pattern).map_err(|cause| {
            plan_datafusion_err!(
                "there is no file '{path}', and it is not a valid glob: {}",
                cause.msg
            )
        })?;
        let url = ListingTableUrl::try_new(
            url.get_url().clone(),
            Some(glob.clone()).filter(|_| !pattern.is_empty()),
        )?;
        let is_flat = state.config_options().execution.listing_table_ignore_subdirectory;
        let listed: Vec<_> =
            all.iter().filter(|file| url.contains(&file.meta.location, is_flat)).collect();
        let mut files = listed.clone();
        if !pattern.is_empty() && (listed.is_empty() || is_flat && pattern.contains('/')) {
            files = all
                .iter()
                .filter(|file| file.matches(&glob) && !file.is_in_private_folder(pattern))
                .collect();
        }
        let (hidden, mut files): (Vec<_>, Vec<_>) =
            files.into_iter().partition(|file| file.is_hidden(pattern));
        let extension = main_extension(&files, state);
        let is_data = |file: &ListedFile| {
            extension
                .as_ref()
                .is_none_or(|extension| file.extension().eq_ignore_ascii_case(extension))
        };
        // A leading dot hides a file from people too, but an underscore hides it only from readers.
        let may_be_data = |file: &&ListedFile| {
            extension.is_some() && is_data(file) && file.file_name().starts_with('_')
        };
        if let Some(ListedFile { name, .. }) = hidden.into_iter().find(may_be_data) {
            watch.warn(format!(
                "'{path}' leaves out {name}, as it does every name that starts with _. To read that file, give its own path"
            ));
        }
        let is_other_data = |file: &&&ListedFile| {
            !is_data(file)
                && FileKind::of_extension(file.extension(), state)
                    .is_some_and(|format| format != FileKind::Text)
        };
        if let Some((other, extension)) = files.iter().find(is_other_data).zip(extension.as_ref()) {
            watch.warn(format!(
                "'{path}' is read as its .{extension} files, which leaves out {}",
                other.name
            ));
        }
        files.retain(|file| is_data(file));
        if pattern.is_empty() {
            let below: Vec<_> = all
                .iter()
                .filter(|file| {
                    !url.contains(&file.meta.location, is_flat)
                        && !file.is_in_private_folder("")
                        && !file.is_hidden("")
                })
                .collect();
            let is_same = |extension: &&String| {
                below.iter().any(|file| file.extension().eq_ignore_ascii_case(extension))
            };
            if let Some(extension) = extension
                .as_ref()
                .filter(is_same)
                .cloned()
                .or_else(|| main_extension(&below, state))
            {
                watch.warn(format!(
                    "'{path}' leaves out subfolders that hold data. To read those too, use '{start}**/*.{extension}'"
                ));
            }
        }
        let spelling = files.first().map_or("", |file| file.extension());
        let by_datafusion =
            listed.iter().filter(|file| file.meta.location.as_ref().ends_with(spelling));
        let plain = by_datafusion.eq(&files).then(|| (url, spelling.into()));
        Ok(Self { plain, ..Self::of_files(store, files.into_iter().cloned().collect()) })
    }

    /// The files of both, each once.
    pub fn joined(mut self, other: Self) -> Result<Self> {
        if self.store != other.store {
            let (one, other) = (self.store, other.store);
            return Err(plan_datafusion_err!(
                "the paths are in both {one} and {other}, but must be in one store"
            ));
        }
        self.files.extend(other.files);
        self.files.sort_by(|a, b| a.meta.location.cmp(&b.meta.location));
        self.files.dedup_by(|a, b| a.meta.location == b.meta.location);
        Ok(Self { plain: None, ..self })
    }
}
