//! An object store that reads through Python: a `Store` of `_stores.py`.
//!
//! Each call runs on a thread that may block, and takes the interpreter's lock only there. The
//! thread that waits for the query holds no lock, so it still sees Ctrl-C.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use datafusion::common::Result as DataFusionResult;
use datafusion::object_store::path::Path;
use datafusion::object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload,
    ObjectMeta, ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use datafusion_sampling::paths::FileSystems;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryFutureExt};
use pyo3::exceptions::PyFileNotFoundError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::calls::{CallGuard, check_exit};

/// A whole file is read in pieces of this many bytes.
const PIECE_BYTES: u64 = 8 << 20;

/// A file's path, its size, its time in seconds or else 0, and a tag of its version.
type Described = (String, u64, u64, Option<String>);

/// A failure in Python, with its words in a form that needs no lock to show.
#[derive(Debug)]
pub struct Raised {
    pub exception: PyErr,
    message: String,
}

impl fmt::Display for Raised {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Raised {}

fn failure(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    Error::Generic { store: "file system", source: cause.into() }
}

fn read_only<T>() -> Result<T> {
    Err(failure("only a built-in store or a local path can be written to"))
}

fn in_python<T>(path: &str, action: impl FnOnce(Python) -> PyResult<T>) -> Result<T> {
    let _call = CallGuard::begin();
    let done = check_exit().ok().and_then(|()| {
        Python::try_attach(|py| {
            action(py).map_err(|exception| {
                let is_missing = exception.is_instance_of::<PyFileNotFoundError>(py);
                let source = Box::new(Raised { message: exception.to_string(), exception });
                if is_missing {
                    Error::NotFound { path: path.into(), source }
                } else {
                    failure(source as Box<dyn std::error::Error + Send + Sync>)
                }
            })
        })
    });
    done.unwrap_or_else(|| Err(failure("Python is shutting down")))
}

fn meta_of((path, size, seconds, e_tag): Described) -> Result<ObjectMeta> {
    let last_modified = (UNIX_EPOCH + Duration::from_secs(seconds.min(u32::MAX.into()))).into();
    Ok(ObjectMeta { location: Path::parse(path)?, last_modified, size, e_tag, version: None })
}

/// A `Store` as an object store.
#[derive(Clone)]
pub struct PythonStore(pub Arc<Py<PyAny>>);

// Its `repr` could show credentials.
impl fmt::Debug for PythonStore {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for PythonStore {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a file system of Python's")
    }
}

impl PythonStore {
    async fn call<T: Send + 'static>(
        self,
        path: String,
        action: impl FnOnce(&Bound<PyAny>, &str) -> PyResult<T> + Send + 'static,
    ) -> Result<T> {
        let call = move || in_python(&path, |py| action(self.0.bind(py), &path));
        tokio::task::spawn_blocking(call).await.map_err(failure)?
    }

    async fn read(self, path: String, Range { start, end }: Range<u64>) -> Result<Bytes> {
        let read = move |store: &Bound<PyAny>, path: &str| {
            let bytes: PyBackedBytes = store.call_method1("read", (path, start, end))?.extract()?;
            Ok(Bytes::copy_from_slice(&bytes))
        };
        let bytes = self.call(path, read).await?;
        match bytes.len() as u64 == end - start {
            true => Ok(bytes),
            false => {
                Err(failure(format!("it gave {} bytes for the range {start}..{end}", bytes.len())))
            }
        }
    }
}

#[async_trait::async_trait]
impl ObjectStore for PythonStore {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        let (path, is_fresh) = (location.to_string(), options.head);
        let describe = move |store: &Bound<PyAny>, path: &str| {
            store.call_method1("describe", (path, is_fresh))?.extract()
        };
        let meta = meta_of(self.clone().call(path.clone(), describe).await?)?;
        let range = match options.range {
            _ if options.head => 0..0,
            Some(range) => range.as_range(meta.size).map_err(failure)?,
            None => 0..meta.size,
        };
        let (store, end) = (self.clone(), range.end);
        let pieces = stream::iter(range.clone().step_by(PIECE_BYTES as usize)).then(move |start| {
            store.clone().read(path.clone(), start..end.min(start + PIECE_BYTES))
        });
        let payload = GetResultPayload::Stream(pieces.boxed());
        Ok(GetResult { payload, meta, range, attributes: Default::default() })
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let list = |store: &Bound<PyAny>, path: &str| {
            store.call_method1("list", (path,))?.extract::<Vec<Described>>()
        };
        let files = self.clone().call(prefix.map(Path::to_string).unwrap_or_default(), list);
        files.map_ok(|files| stream::iter(files).map(meta_of)).try_flatten_stream().boxed()
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> Result<ListResult> {
        Err(failure("it lists all that is under a folder, and not one level"))
    }

    async fn put_opts(&self, _: &Path, _: PutPayload, _: PutOptions) -> Result<PutResult> {
        read_only()
    }

    async fn put_multipart_opts(
        &self,
        _: &Path,
        _: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        read_only()
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        paths.map(|_| read_only()).boxed()
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        read_only()
    }
}

/// A `FileSystems` of `_stores.py`.
pub struct PythonFileSystems {
    pub opener: Py<PyAny>,
    pub takes_every_path: bool,
}

impl FileSystems for PythonFileSystems {
    fn takes_every_path(&self) -> bool {
        self.takes_every_path
    }

    fn open(&self, path: &str) -> DataFusionResult<(Arc<dyn ObjectStore>, String, String)> {
        let open = |py: Python| self.opener.bind(py).call_method1("open", (path,))?.extract();
        let (store, name, within): (Py<PyAny>, _, _) = in_python(path, open)?;
        Ok((Arc::new(PythonStore(Arc::new(store))), name, within))
    }
}
