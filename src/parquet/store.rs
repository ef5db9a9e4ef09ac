//! Requests to an object store: how many run at once, what one costs, and that all are of one
//! version.

use std::ops::Range;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;
use datafusion::common::{Result, exec_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::ParquetFileReaderFactory;
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::object_store::{GetOptions, ObjectMeta, ObjectStore};
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet};
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::files::spawned;
use super::footers::forget_listings;
use super::requests::{LONG_REQUEST, Price, merged};

/// For one scan. At 20 ms each, that stays below the 5,500 a second that S3 allows a prefix.
const MAX_REQUESTS: usize = 64;
/// The most bytes that one scan waits for and decodes at a time, unless a single page is larger.
const MAX_BYTES_IN_FLIGHT: usize = 32 << 20;
/// A request this small does not wait for room. It finds a page, and so must not queue behind long
/// ones.
const SMALL_REQUEST: u64 = 8 << 10;
/// What a link is taken to carry until it has been seen to carry more.
const LEAST_BYTES_A_SECOND: f64 = 100e6;
/// About the work of one HTTP request, which more requests at once do not hide.
const REQUEST_WORK: Duration = Duration::from_micros(250);
const LEAST_GAP: u64 = 512;

#[derive(Default)]
struct Traffic {
    started: Option<Instant>,
    bytes: u64,
    /// The quickest answer so far. The others may have waited in a queue.
    latency: Option<Duration>,
}

/// One scan's way to its store.
pub struct Link {
    requests: Semaphore,
    /// In KiB.
    room: Semaphore,
    whole_room: u64,
    /// Each chunk that is being read holds a copy.
    pub readers: Arc<()>,
    traffic: Mutex<Traffic>,
}

impl Link {
    pub fn new(pool: &dyn MemoryPool) -> Self {
        let bytes = match pool.memory_limit() {
            MemoryLimit::Finite(limit) => MAX_BYTES_IN_FLIGHT.min(limit / 8),
            _ => MAX_BYTES_IN_FLIGHT,
        };
        let whole_room = bytes.div_ceil(1024).max(1);
        let [requests, room] = [MAX_REQUESTS, whole_room].map(Semaphore::new);
        Self {
            requests,
            room,
            whole_room: whole_room as u64,
            readers: Arc::default(),
            traffic: Mutex::default(),
        }
    }

    /// The more chunks are read at once, the more of a request's wait is hidden.
    pub fn price(&self) -> Price {
        let Traffic { started, bytes, latency } = *self.traffic.lock();
        let seen = started.map_or(0.0, |started| bytes as f64 / started.elapsed().as_secs_f64());
        let (latency, at_once) =
            (latency.unwrap_or_default(), Arc::strong_count(&self.readers) - 1);
        let wait = (latency / at_once.clamp(1, MAX_REQUESTS) as u32).max(latency.min(REQUEST_WORK));
        let gap = (seen.max(LEAST_BYTES_A_SECOND) * wait.as_secs_f64()) as u64;
        // A round trip should be a small part of a round's time, and two rounds should fit at once.
        let ahead = gap.saturating_mul(16).max(LONG_REQUEST).min(self.whole_room * 1024 / 2);
        Price { gap: gap.min(ahead / 8).max(LEAST_GAP), ahead }
    }

    /// Waits until this many more bytes may be in flight.
    pub async fn room_for(&self, bytes: u64) -> Option<SemaphorePermit<'_>> {
        (bytes > SMALL_REQUEST).then_some(())?;
        self.room.acquire_many(bytes.div_ceil(1024).min(self.whole_room) as u32).await.ok()
    }

    async fn send(&self, request: impl Future<Output = Result<Bytes>>) -> Result<Bytes> {
        let (_turn, sent) = (self.requests.acquire().await, Instant::now());
        let mut request = std::pin::pin!(request);
        // A store in memory answers at once, however long this thread was kept from running.
        let (bytes, took) = match futures::poll!(&mut request) {
            Poll::Ready(bytes) => (bytes?, Duration::ZERO),
            Poll::Pending => (request.await?, sent.elapsed()),
        };
        let traffic = &mut *self.traffic.lock();
        traffic.started = Some(traffic.started.map_or(sent, |started| started.min(sent)));
        traffic.latency = Some(traffic.latency.map_or(took, |latency| latency.min(took)));
        traffic.bytes += bytes.len() as u64;
        Ok(bytes)
    }
}

/// Whether a file's time is known. `PartitionedFile::new` and some servers give 1970 for none.
pub fn has_time(file: &ObjectMeta) -> bool {
    file.last_modified.timestamp() != 0
}

pub fn is_same_version(one: &ObjectMeta, other: &ObjectMeta) -> bool {
    // Some stores quote the tag in a header, and not in a listing.
    let tags = one.e_tag.as_ref().zip(other.e_tag.as_ref());
    tags.is_none_or(|(one, other)| one.trim_matches('"') == other.trim_matches('"'))
        && one.size == other.size
        && (!has_time(one) || one.last_modified.timestamp() == other.last_modified.timestamp())
}

/// Row numbers mean nothing in another version of a file, even where reading it succeeds.
pub fn check_version(listed: &ObjectMeta, now: &ObjectMeta, runtime: &RuntimeEnv) -> Result<()> {
    if !is_same_version(listed, now) {
        forget_listings(runtime);
        return exec_err!(
            "the file {} changed after it was listed: run the query again",
            listed.location
        );
    }
    Ok(())
}

/// Some bytes of the version of a file that was listed.
pub async fn get_listed(
    store: &dyn ObjectStore,
    listed: &ObjectMeta,
    range: Range<u64>,
    runtime: &RuntimeEnv,
) -> Result<Bytes> {
    let answer =
        store.get_opts(&listed.location, GetOptions::new().with_range(Some(range))).await?;
    check_version(listed, &answer.meta, runtime)?;
    Ok(answer.bytes().await?)
}

/// Who answers the requests for a file.
#[derive(Clone)]
pub enum Origin {
    /// Each of its answers says which version it is from. It retries by its own rules.
    Store(Arc<dyn ObjectStore>, Arc<RuntimeEnv>),
    /// A provider's own reader, which may do anything to the bytes.
    Reader(Arc<dyn ParquetFileReaderFactory>),
}

/// A file that is read by requests.
pub struct RemoteFile {
    pub origin: Origin,
    pub file: PartitionedFile,
    pub link: Arc<Link>,
    pub bytes_read: Count,
}

impl RemoteFile {
    async fn request(&self, range: Range<u64>) -> Result<Bytes> {
        let listed = &self.file.object_meta;
        let bytes = match &self.origin {
            Origin::Store(store, runtime) => {
                get_listed(&**store, listed, range.clone(), runtime).await?
            }
            Origin::Reader(readers) => {
                // A table's own metrics are shared by every scan of it in a sample.
                let metrics = ExecutionPlanMetricsSet::new();
                readers
                    .create_reader(0, self.file.clone(), None, &metrics)?
                    .get_bytes(range.clone())
                    .await?
            }
        };
        self.bytes_read.add(bytes.len());
        if bytes.len() as u64 != range.end - range.start {
            return exec_err!("the store gave {} bytes for the range {range:?}", bytes.len());
        }
        Ok(bytes)
    }

    /// Asks for all the ranges at once, and gives each with its offset.
    pub async fn fetch(self: &Arc<Self>, ranges: Vec<Range<u64>>) -> Result<Vec<(u64, Bytes)>> {
        // Each is a task of its own, so that a partition which nobody polls holds no turn.
        let send = |range: Range<u64>| {
            let this = Arc::clone(self);
            spawned(async move { Ok((range.start, this.link.send(this.request(range)).await?)) })
        };
        try_join_all(ranges.into_iter().map(send)).await
    }

    /// Like [`Self::fetch`], but it may join ranges that are near one another.
    pub async fn fetch_near(
        self: &Arc<Self>,
        ranges: Vec<Range<u64>>,
    ) -> Result<Vec<(u64, Bytes)>> {
        let mut ranges = merged(ranges, LEAST_GAP);
        if ranges.len() > 1 {
            ranges = merged(ranges, self.price().await?.gap);
        }
        self.fetch(ranges).await
    }

    /// The link's price. If no request has been timed yet, it first times a small one.
    pub async fn price(self: &Arc<Self>) -> Result<Price> {
        if self.link.traffic.lock().latency.is_none() {
            self.fetch(std::iter::once(0..1).collect()).await?;
        }
        Ok(self.link.price())
    }
}
