//! Reads a Delta table's log into a list of files. `delta_kernel` replays the log and refuses the
//! features that it does not know. The data files are ours to read.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StructArray};
use datafusion::arrow::datatypes::{Field, Int32Type, Int64Type, Schema};
use datafusion::catalog::Session;
use datafusion::common::{DataFusionError, Result, ScalarValue, exec_datafusion_err, exec_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::datasource::physical_plan::parquet::transform_schema_to_view;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::ObjectStore;
use datafusion::object_store::path::Path;
use delta_kernel::actions::deletion_vector::DeletionVectorDescriptor;
use delta_kernel::engine::arrow_conversion::TryIntoArrow;
use delta_kernel::engine::arrow_data::ArrowEngineData;
use delta_kernel::scan::PartitionValuesOptions;
use delta_kernel::scan::state::Stats;
use delta_kernel::schema::ColumnMetadataKey;
use delta_kernel::table_features::ColumnMappingMode;
use delta_kernel::{Engine, KernelError, KernelResult, Snapshot};
use delta_kernel_default_engine::DefaultEngineBuilder;
use delta_kernel_default_engine::executor::TaskExecutor;
use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};
use tokio::runtime::{EnterGuard, Handle};
use url::Url;

use super::{DataFile, ParquetTable};
use crate::parquet::files::on_thread;
use crate::table::manifest::deleted::StoredVector;

/// Runs the kernel's reads on the caller's runtime. A store's connections end with the runtime
/// that made them, and the kernel's own would end once the log is read.
struct CallersRuntime(Handle);

impl TaskExecutor for CallersRuntime {
    type Guard<'a> = EnterGuard<'a>;

    fn block_on<T: Future<Output: Send> + Send + 'static>(&self, task: T) -> T::Output {
        self.0.block_on(task)
    }

    fn spawn<F: Future<Output = ()> + Send + 'static>(&self, task: F) {
        self.0.spawn(task);
    }

    fn spawn_blocking<T: FnOnce() -> R + Send + 'static, R: Send + 'static>(
        &self,
        task: T,
    ) -> BoxFuture<'_, KernelResult<R>> {
        self.0.spawn_blocking(task).map_err(KernelError::join_failure).boxed()
    }

    fn enter(&self) -> EnterGuard<'_> {
        self.0.enter()
    }
}

fn failure(cause: KernelError) -> DataFusionError {
    match cause {
        KernelError::Backtraced { source, .. } => failure(*source),
        KernelError::ObjectStore(cause) => cause.into(),
        other => exec_datafusion_err!("{other}"),
    }
}

fn column<'a>(of: &'a StructArray, name: &str) -> Result<&'a dyn Array> {
    let found = of.column_by_name(name).map(AsRef::as_ref);
    found.ok_or_else(|| exec_datafusion_err!("the log's list of files has no {name}"))
}

/// The protocol takes an empty value of any type for NULL, where the kernel keeps an empty text.
fn partition_value(values: &ArrayRef, row: usize) -> Result<ScalarValue> {
    Ok(match ScalarValue::try_from_array(values, row)? {
        ScalarValue::Utf8(text) => ScalarValue::Utf8(text.filter(|own| !own.is_empty())),
        ScalarValue::Binary(bytes) => ScalarValue::Binary(bytes.filter(|own| !own.is_empty())),
        other => other,
    })
}

/// One table's log, and the means to read it.
struct Log {
    root: Url,
    engine: Box<dyn Engine>,
}

impl Log {
    /// Where a file that the log names is in the table's store.
    fn location(&self, url: &Url) -> Result<Path> {
        let scheme = |url: &Url| url.scheme().trim_end_matches(['a', 's']).to_owned();
        if scheme(url) != scheme(&self.root) || url.authority() != self.root.authority() {
            return exec_err!(
                "its file {url} is in another store than its log, which is not supported"
            );
        }
        Ok(Path::from_url_path(url.path())?)
    }

    fn with_vector(
        &self,
        mut file: DataFile,
        vectors: &StructArray,
        row: usize,
    ) -> Result<DataFile> {
        let text = |name| Result::<_>::Ok(column(vectors, name)?.as_string::<i32>().value(row));
        let offsets = column(vectors, "offset")?.as_primitive::<Int32Type>();
        let vector = DeletionVectorDescriptor::try_new(
            text("storageType")?.parse().map_err(failure)?,
            text("pathOrInlineDv")?,
            offsets.is_valid(row).then(|| offsets.value(row)),
            column(vectors, "sizeInBytes")?.as_primitive::<Int32Type>().value(row),
            column(vectors, "cardinality")?.as_primitive::<Int64Type>().value(row),
        );
        let vector = vector.map_err(failure)?;
        let Some(url) = vector.absolute_path(&self.root).map_err(failure)? else {
            let inline = vector.row_indexes(self.engine.storage_handler(), &self.root);
            return Ok(file.with_deleted_rows(inline.map_err(failure)?));
        };
        file.entry.deleted.vector = Some(StoredVector {
            location: self.location(&url)?.into(),
            // The first vector of a file comes after the byte of its version.
            offset: vector.offset.unwrap_or(1) as u32,
            size: vector.size_in_bytes as u32,
            count: vector.cardinality as u64,
        });
        Ok(file)
    }

    /// `adds` has a row for each file, in the kernel's schema of scan files.
    fn files_in(&self, adds: &StructArray, keys: Option<&StructArray>) -> Result<Vec<DataFile>> {
        let [paths, statistics] =
            [column(adds, "path")?, column(adds, "stats")?].map(|own| own.as_string::<i32>());
        let sizes = column(adds, "size")?.as_primitive::<Int64Type>();
        let vectors = column(adds, "deletionVector")?.as_struct();
        let kinds = column(vectors, "storageType")?;
        let file = |row: usize| {
            let path = paths.value(row);
            let url = self.root.join(path);
            let url =
                url.map_err(|cause| exec_datafusion_err!("its log has the path {path}: {cause}"))?;
            let values = keys.iter().flat_map(|keys| keys.columns());
            let values = values.map(|key| partition_value(key, row)).collect::<Result<_>>()?;
            let mut file = DataFile::new(self.location(&url)?, sizes.value(row) as u64)
                .with_partition_values(values);
            let json = statistics.is_valid(row).then(|| statistics.value(row));
            if let Some(Stats { num_records }) =
                json.and_then(|json| serde_json::from_str(json).ok())
            {
                (file.entry.rows, file.entry.statistics) =
                    (Some(num_records), json.map(Into::into));
            }
            match vectors.is_valid(row) && kinds.is_valid(row) {
                true => self.with_vector(file, vectors, row),
                false => Ok(file),
            }
        };
        (0..adds.len()).filter(|row| paths.is_valid(*row)).map(file).collect()
    }

    fn table(
        &self,
        store: ObjectStoreUrl,
        version: Option<u64>,
        uses_views: bool,
    ) -> Result<ParquetTable> {
        let snapshot = Snapshot::builder_for(&self.root);
        let snapshot = version.into_iter().fold(snapshot, |all, version| all.at_version(version));
        let snapshot = snapshot.build(&*self.engine).map_err(|cause| {
            let latest = || Snapshot::builder_for(&self.root).build(&*self.engine).ok();
            match version
                .and_then(|asked| Some(latest()?.version()).filter(|latest| *latest < asked))
            {
                Some(latest) => exec_datafusion_err!("its latest version is {latest}"),
                None => failure(cause),
            }
        })?;
        let mode =
            snapshot.table_properties().column_mapping_mode.unwrap_or(ColumnMappingMode::None);
        let stored_as = |field: &Field| {
            let noted = |key: ColumnMetadataKey| field.metadata().get(key.as_ref());
            let id =
                noted(ColumnMetadataKey::ColumnMappingId).filter(|_| mode == ColumnMappingMode::Id);
            let name = noted(ColumnMetadataKey::ColumnMappingPhysicalName)
                .filter(|_| mode != ColumnMappingMode::None);
            (id.and_then(|id| id.parse().ok()), vec![name.unwrap_or(field.name()).clone()])
        };
        let schema: Schema = snapshot.schema().as_ref().try_into_arrow()?;
        let schema = Arc::new(if uses_views { transform_schema_to_view(&schema) } else { schema });
        let scan = snapshot.scan_builder().without_row_transforms();
        let scan = scan
            .with_partition_values(PartitionValuesOptions::with_struct())
            .build()
            .map_err(failure)?;

        let (mut files, mut stored_keys) = (vec![], vec![]);
        for part in scan.scan_metadata(&*self.engine).map_err(failure)? {
            let live = part.and_then(|part| part.scan_files.apply_selection_vector());
            let adds = live.and_then(ArrowEngineData::try_from_engine_data).map_err(failure)?;
            let adds = StructArray::from(RecordBatch::from(adds));
            let keys = adds.column_by_name("partitionValues_parsed").map(AsArray::as_struct);
            stored_keys =
                keys.iter().flat_map(|keys| keys.column_names()).map(str::to_owned).collect();
            files.extend(self.files_in(&adds, keys)?);
        }
        let names = schema
            .fields()
            .iter()
            .map(|field| (stored_as(field).1.concat(), field.name().as_str()));
        let names: HashMap<_, _> = names.collect();
        let keys: Vec<_> = stored_keys.iter().filter_map(|key| names.get(key).copied()).collect();
        Ok(ParquetTable::try_new(store, Arc::clone(&schema), &keys, files)?
            .with_stored_columns(stored_as))
    }
}

/// The table whose log is under `root`, in the session's `store`. An error calls it `name`.
pub async fn read_log(
    session: &dyn Session,
    name: &str,
    (store, mut root): (ObjectStoreUrl, Url),
    version: Option<u64>,
) -> Result<ParquetTable> {
    _ = root.path_segments_mut().map(|mut path| _ = path.pop_if_empty().push(""));
    let objects: Arc<dyn ObjectStore> = session.runtime_env().object_store(&store)?;
    let runtime = Arc::new(CallersRuntime(Handle::current()));
    let uses_views = session.config_options().execution.parquet.schema_force_view_types;
    let read = on_thread(move || {
        let engine =
            Box::new(DefaultEngineBuilder::new(objects).with_task_executor(runtime).build());
        Log { root, engine }.table(store, version, uses_views)
    });
    let at = version.map(|version| format!(" at version {version}")).unwrap_or_default();
    read.await?.map_err(|cause| cause.context(format!("cannot read the Delta table '{name}'{at}")))
}

/// One version of the Delta Lake table at `location`, or else its latest.
///
/// `location` is a folder, or a URL whose object store the session has. The table stays at that
/// version, so call this again to see later changes.
///
/// # Errors
/// If there is no such table or version, or the table needs a feature that is not known here.
pub async fn delta_table(
    session: &dyn Session,
    location: &str,
    version: Option<u64>,
) -> Result<ParquetTable> {
    // A table's folder is never a glob, though its name may have a bracket.
    let folder = std::path::absolute(location).ok().filter(|_| !location.contains("://"));
    let url = match folder.and_then(|folder| Url::from_directory_path(folder).ok()) {
        Some(url) => ListingTableUrl::parse(url)?,
        None => ListingTableUrl::parse(location)?,
    };
    read_log(session, location, (url.object_store(), url.get_url().clone()), version).await
}
