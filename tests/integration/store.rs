//! An object store in memory that counts what it is asked for, and can be slow or fail.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::memory::InMemory;
use datafusion::object_store::path::Path;
use datafusion::object_store::*;
use datafusion::prelude::SessionContext;
use futures::stream::BoxStream;
use parking_lot::Mutex;

use crate::support::sql::{query, session};

/// What becomes of the file from some request on.
#[derive(Clone, Debug)]
pub enum Mishap {
    Refusal,
    Replacement(Bytes),
}

#[derive(Debug, Default)]
pub struct Counting {
    inner: InMemory,
    pub bytes: AtomicU64,
    /// The file and the range of each request for bytes.
    pub requests: Mutex<Vec<(Path, Range<u64>)>>,
    pub delay: Mutex<Duration>,
    waiting: AtomicU64,
    pub most_waiting: AtomicU64,
    /// It comes once this many requests have been answered.
    pub mishap: Mutex<Option<(usize, Mishap)>>,
}

impl std::fmt::Display for Counting {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "a store that counts bytes")
    }
}

#[async_trait::async_trait]
impl ObjectStore for Counting {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let (is_head, delay) = (options.head, *self.delay.lock());
        if !delay.is_zero() {
            self.most_waiting.fetch_max(self.waiting.fetch_add(1, Relaxed) + 1, Relaxed);
            tokio::time::sleep(delay).await;
            self.waiting.fetch_sub(1, Relaxed);
        }
        let mishap =
            self.mishap.lock().clone().filter(|(after, _)| self.requests.lock().len() >= *after);
        match mishap.map(|(_, mishap)| mishap) {
            Some(Mishap::Refusal) => {
                return Err(Error::Generic { store: "test", source: "too many requests".into() });
            }
            Some(Mishap::Replacement(bytes)) => _ = self.inner.put(path, bytes.into()).await?,
            None => {}
        }
        let result = self.inner.get_opts(path, options).await?;
        if !is_head {
            self.bytes.fetch_add(result.range.end - result.range.start, Relaxed);
            self.requests.lock().push((path.clone(), result.range.clone()));
        }
        Ok(result)
    }
    async fn get_ranges(&self, path: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.bytes.fetch_add(ranges.iter().map(|range| range.end - range.start).sum(), Relaxed);
        self.requests.lock().extend(ranges.iter().map(|range| (path.clone(), range.clone())));
        self.inner.get_ranges(path, ranges).await
    }
    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        self.inner.put_opts(path, payload, options).await
    }
    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(path, options).await
    }
    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.inner.delete_stream(paths)
    }
    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner.list(prefix)
    }
    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }
    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}

pub async fn stored(file: Vec<u8>) -> (SessionContext, Arc<Counting>) {
    let (ctx, store) = (session(), Arc::new(Counting::default()));
    store.put(&"rows.parquet".into(), file.into()).await.unwrap();
    ctx.register_object_store(
        ObjectStoreUrl::parse("memory://test").unwrap().as_ref(),
        store.clone(),
    );
    query(&ctx, "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 'memory://test/rows.parquet'")
        .await;
    (ctx, store)
}
