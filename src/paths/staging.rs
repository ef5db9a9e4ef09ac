//! Keeps a `COPY` that fails from harming its target.
//!
//! DataFusion closes its files after an error too, which puts them in place, empty or cut short. So
//! the rows are written under a hidden name, and moved to the target once they are all there.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::common::{Result, exec_datafusion_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::logical_expr::dml::CopyTo;
use datafusion::object_store::path::Path as Location;
use datafusion::object_store::{Error as StoreError, ObjectStore, ObjectStoreExt, WriteMultipart};
use datafusion::prelude::SessionContext;
use futures::{StreamExt, TryStreamExt, future};
use url::Url;

use super::watch::Watch;
use crate::sampler::random::entropy;

const PARTS_IN_FLIGHT: usize = 4;

/// The temporary output of a `COPY`, which becomes its target only if the statement succeeds.
pub enum StagedOutput {
    /// A hidden folder, whose files move to the same names in `target`.
    Folder { hidden: PathBuf, target: PathBuf },
    /// An object that is to replace another.
    Object { store: Arc<dyn ObjectStore>, hidden: Location, target: Location },
    /// A new object. It is written directly to the target, and deleted after a failure.
    New { store: Arc<dyn ObjectStore>, target: Location },
}

fn writes_one_file(copy: &CopyTo, url: &ListingTableUrl) -> bool {
    let asked = copy.options.get("single_file_output").map(|asked| asked.trim() == "true");
    copy.partition_by.is_empty()
        && asked.unwrap_or(!url.is_collection() && url.file_extension().is_some())
}

/// The files of each `COPY` into a folder have new names, so a second one adds to the first.
async fn warn_of_earlier_files(
    store: &dyn ObjectStore,
    folder: &Location,
    name: &str,
    watch: &Watch,
) {
    let is_data = |file: &Location| {
        let parts = file.prefix_match(folder).into_iter().flatten();
        let mut parts = parts.map(|part| part.as_ref().to_owned());
        !parts.any(|part| part.starts_with('.') || part.starts_with('_') && !part.contains('='))
    };
    let mut files =
        store.list(Some(folder)).try_filter(|file| future::ready(is_data(&file.location)));
    if let Some(Ok(_)) = files.next().await {
        watch.warn(format!(
            "'{name}' held files already, and COPY adds to them. After two splits, a row can be in both train and test: empty the folder first, or name a new one"
        ));
    }
}

fn move_files(from: &Path, to: &Path) -> std::io::Result<()> {
    std::fs::create_dir_all(to)?;
    for entry in std::fs::read_dir(from)? {
        let entry = entry?;
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if entry.file_type()?.is_dir() {
            move_files(&from, &to)?
        } else {
            std::fs::rename(from, to)?
        }
    }
    Ok(())
}

/// Moves an object by uploading it again, since S3 renames no object of over 5 GB.
async fn upload_again(store: &dyn ObjectStore, from: &Location, to: &Location) -> Result<()> {
    let mut upload = WriteMultipart::new_with_chunk_size(store.put_multipart(to).await?, 64 << 20);
    let mut pieces = store.get(from).await?.into_stream();
    while let Some(piece) = pieces.try_next().await? {
        upload.wait_for_capacity(PARTS_IN_FLIGHT).await?;
        upload.put(piece);
    }
    upload.finish().await?;
    Ok(store.delete(from).await?)
}

impl StagedOutput {
    /// Points `copy` at a hidden name, if its files can be moved to the target from there.
    pub async fn of(
        ctx: &SessionContext,
        copy: &mut CopyTo,
        on_cluster: bool,
        watch: &Watch,
    ) -> Result<Option<Self>> {
        let url = ListingTableUrl::parse(&copy.output_url)?;
        let (store, is_one) = (ctx.runtime_env().object_store(&url)?, writes_one_file(copy, &url));
        if !is_one {
            warn_of_earlier_files(&*store, url.prefix(), &copy.output_url, watch).await;
        }
        let hidden = format!(".dfsample-{:016x}", entropy());
        let path = url.get_url().to_file_path().ok().filter(|_| url.scheme() == "file");
        let Some(path) = path else {
            if !is_one {
                return Ok(None);
            }
            match store.head(url.prefix()).await {
                Ok(_) => {}
                Err(StoreError::NotFound { .. }) => {
                    return Ok(Some(Self::New { store, target: url.prefix().clone() }));
                }
                // Credentials that can only write could not move a hidden object either.
                Err(cause) => {
                    watch.warn(format!(
                        "'{}' is written in place, so a failure can leave it cut short. It cannot be looked up: {cause}",
                        copy.output_url
                    ));
                    return Ok(None);
                }
            }
            let (folder, name) = url.as_str().rsplit_once('/').unwrap_or_default();
            copy.output_url = format!("{folder}/{hidden}-{name}");
            let hidden = ListingTableUrl::parse(&copy.output_url)?.prefix().clone();
            return Ok(Some(Self::Object { store, hidden, target: url.prefix().clone() }));
        };
        // A path that this process cannot see may still exist on a cluster's executors.
        let can_move = match std::fs::metadata(&path) {
            Ok(known) => {
                if is_one {
                    known.is_file()
                } else {
                    known.is_dir()
                }
            }
            Err(_) => !on_cluster,
        };
        let target = if is_one { path.parent().unwrap_or(&path) } else { &path };
        let hidden = target.join(hidden);
        let staged = match path.file_name().filter(|_| is_one) {
            Some(name) => Url::from_file_path(hidden.join(name)),
            None => Url::from_directory_path(&hidden),
        };
        let Some(staged) = staged.ok().filter(|_| can_move && url.get_glob().is_none()) else {
            return Ok(None);
        };
        copy.output_url = staged.into();
        Ok(Some(Self::Folder { hidden, target: target.into() }))
    }

    /// Moves the files to the target.
    pub async fn commit(&self) -> Result<()> {
        match self {
            Self::New { .. } => Ok(()),
            // A `COPY` of no rows to a folder writes nothing.
            Self::Folder { hidden, .. } if !hidden.exists() => Ok(()),
            Self::Folder { hidden, target } => move_files(hidden, target).map_err(|cause| {
                exec_datafusion_err!("cannot move the new files into {}: {cause}", target.display())
            }),
            Self::Object { store, hidden, target } => match store.rename(hidden, target).await {
                Ok(()) => Ok(()),
                Err(_) => upload_again(&**store, hidden, target).await.map_err(|cause| {
                    cause.context(format!(
                        "the rows are in {hidden}, but it cannot be moved to {target}"
                    ))
                }),
            },
        }
    }

    /// Deletes what a `COPY` that failed has written to a store.
    pub async fn discard(&self) {
        if let Self::Object { store, hidden: written, .. } | Self::New { store, target: written } =
            self
        {
            _ = store.delete(written).await;
        }
    }
}

impl Drop for StagedOutput {
    fn drop(&mut self) {
        if let Self::Folder { hidden, .. } = self {
            super::scratch::remove_folder(hidden);
        }
    }
}
