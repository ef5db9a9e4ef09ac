//! The columns of some Parquet files, in types that hold the values of them all.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::execution::SessionState;
use datafusion::parquet::file::metadata::ParquetMetaData;
use futures::{StreamExt, stream};

use super::int96::Int96Times;
use super::listing::{ListedFile, Listing};
use super::table::Contents;
use super::watch::Watch;
use crate::columns::widening::{common_fields, widen_keys};

/// The option that sets the unit of INT96 times.
pub const INT96_UNIT: &str = "format.coerce_int96";

/// The combined schema of a table's Parquet files, from their footers.
pub struct ParquetColumns {
    pub contents: Contents,
    /// Whether some column has another type than DataFusion would give it by itself.
    pub is_widened: bool,
    /// The options that the files were read with.
    pub options: HashMap<String, String>,
}

/// The Arrow schema alone does not tell INT96 from other nanoseconds.
fn may_be_int96(field: &&Field) -> bool {
    *field.data_type() == DataType::Timestamp(TimeUnit::Nanosecond, None)
}

fn widened(all: &SchemaRef, own: &Schema, file: &ListedFile) -> Result<SchemaRef> {
    let fields = common_fields(all.fields(), own.fields()).map_err(|[before, here]| {
        plan_datafusion_err!(
            "the column {} is {} in {}, but {} in the files before it, and no type holds the values of both",
            here.name(),
            here.data_type(),
            file.name,
            before.data_type()
        )
    })?;
    let metadata = own.metadata().clone().into_iter().chain(all.metadata().clone());
    Ok(Arc::new(Schema::new_with_metadata(fields, metadata.collect())))
}

impl ParquetColumns {
    /// `options` are those of `CREATE EXTERNAL TABLE`.
    pub async fn of(
        state: &SessionState,
        listing: &Listing,
        options: HashMap<String, String>,
        watch: &Watch,
    ) -> Result<Self> {
        let (mut columns, times) = Self::read(state, listing, options).await?;
        let store = state.runtime_env().object_store(&listing.store)?;
        if times.need_microseconds(&*store, watch).await? {
            columns.options.insert(INT96_UNIT.into(), "us".into());
            columns = Self::read(state, listing, columns.options).await?.0;
        }
        Ok(columns)
    }

    async fn read(
        state: &SessionState,
        listing: &Listing,
        options: HashMap<String, String>,
    ) -> Result<(Self, Int96Times)> {
        let format = Contents::format_named(state, "parquet", listing, &options)?;
        let settings = format.downcast_ref::<ParquetFormat>().map(ParquetFormat::options);
        let is_plain = settings.is_some_and(|own| {
            own.crypto.file_decryption.is_none() && own.crypto.factory_id.is_none()
        });
        let has_unit = settings.is_some_and(|own| own.global.coerce_int96.is_some());
        let (runtime, store) =
            (state.runtime_env(), state.runtime_env().object_store(&listing.store)?);
        let read = async |file: &ListedFile| -> Result<(SchemaRef, Option<Arc<ParquetMetaData>>)> {
            let schema =
                format.infer_schema(state, &store, std::slice::from_ref(&file.meta)).await?;
            if !is_plain || !schema.flattened_fields().iter().any(may_be_int96) {
                return Ok((schema, None));
            }
            let cache = Some(runtime.cache_manager.get_file_metadata_cache());
            let footer =
                DFParquetMetadata::new(&*store, &file.meta).with_file_metadata_cache(cache);
            Ok((schema, Some(footer.fetch_metadata().await?)))
        };
        let files: Vec<_> = listing.files.iter().filter(|file| file.meta.size > 0).collect();
        let reads: Vec<_> = files.iter().map(|file| read(file)).collect();
        let at_once = state.config_options().execution.meta_fetch_concurrency.into();
        let mut reads = stream::iter(reads).buffered(at_once);

        let (mut all, mut last) = (Arc::new(Schema::empty()), None);
        let (mut times, mut is_widened) = (Int96Times::default(), false);
        for file in files {
            let Some(read) = reads.next().await else { break };
            let name_it = |cause: DataFusionError| {
                cause.context(format!("cannot read the file {}", file.name))
            };
            let (own, footer) = read.map_err(name_it)?;
            footer
                .filter(|_| !has_unit)
                .inspect(|footer| times.note(&file.name, &file.meta, footer));
            if last.as_ref() != Some(&own) {
                is_widened |=
                    Schema::try_merge([Schema::clone(&all), Schema::clone(&own)]).is_err();
                (all, last) = (widened(&all, &own, file)?, Some(own));
            }
        }
        drop(reads);
        if let Some(wide) = widen_keys(&all) {
            (all, is_widened) = (Arc::new(wide), true);
        }
        Ok((Self { contents: Contents { format, schema: all }, is_widened, options }, times))
    }
}
