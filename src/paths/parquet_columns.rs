//! The columns of some Parquet files, in types that hold the values of them all.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use datafusion::common::config::ParquetOptions;
use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::physical_plan::parquet::{
    transform_binary_to_string, transform_schema_to_view,
};
use datafusion::execution::SessionState;
use datafusion::parquet::arrow::parquet_to_arrow_schema;
use datafusion::parquet::basic::Type;
use datafusion::parquet::file::metadata::ParquetMetaData;
use futures::{StreamExt, stream};

use super::int96::Int96Times;
use super::listing::{ListedFile, Listing};
use super::table::Contents;
use super::watch::Watch;
use crate::columns::widening::{common_fields, widen_keys};
use crate::parquet::footer_reads::{Footer, read_footers};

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

fn has_int96(footer: &ParquetMetaData) -> bool {
    footer
        .file_metadata()
        .schema_descr()
        .columns()
        .iter()
        .any(|leaf| leaf.physical_type() == Type::INT96)
}

/// The schema that DataFusion infers for a file with no INT96 times. It would read the page index
/// too.
fn schema_of(footer: &ParquetMetaData, settings: &ParquetOptions) -> Result<SchemaRef> {
    let file = footer.file_metadata();
    let mut schema = parquet_to_arrow_schema(file.schema_descr(), file.key_value_metadata())?;
    if settings.skip_metadata {
        let bare = |field: &FieldRef| Field::clone(field).with_metadata(HashMap::new());
        schema = Schema::new(schema.fields().iter().map(bare).collect::<Vec<_>>());
    }
    // Merging compares each pair of columns, which matters only if two have one name.
    let mut names = HashSet::new();
    if !schema.fields().iter().all(|field| names.insert(field.name().clone())) {
        schema = Schema::try_merge([schema])?;
    }
    if settings.binary_as_string {
        schema = transform_binary_to_string(&schema);
    }
    Ok(Arc::new(if settings.schema_force_view_types {
        transform_schema_to_view(&schema)
    } else {
        schema
    }))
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
        let store = state.runtime_env().object_store(&listing.store)?;
        let files: Vec<_> = listing.files.iter().filter(|file| file.meta.size > 0).collect();
        let listed: Vec<_> = files.iter().map(|file| &file.meta).collect();
        let footers = match is_plain {
            true => {
                read_footers(state.runtime_env(), state.config_options(), &listing.store, &listed)
                    .await?
            }
            false => vec![None; files.len()],
        };
        // Most files are known to have the columns of an earlier one, with no need to parse them.
        let mut frames = HashSet::new();
        let (mut unknown, mut latest) = (vec![], None);
        for (file, footer) in files.into_iter().zip(footers) {
            if let Some(Footer::Skimmed(own)) = &footer {
                if latest.as_ref().is_some_and(|latest| Arc::ptr_eq(latest, &own.frame))
                    || frames.contains(&own.frame)
                {
                    latest = Some(Arc::clone(&own.frame));
                    continue;
                }
                if own.parse().is_ok_and(|own| !has_int96(&own)) {
                    frames.insert(Arc::clone(&own.frame));
                }
            }
            unknown.push((file, footer));
        }
        let read = async |file: &ListedFile,
                          footer: &Option<Footer>|
               -> Result<(SchemaRef, Option<Arc<ParquetMetaData>>)> {
            let footer = footer.as_ref().map(Footer::parse).transpose()?;
            if let Some((footer, settings)) =
                footer.as_ref().filter(|own| !has_int96(own)).zip(settings)
            {
                return Ok((schema_of(footer, &settings.global)?, None));
            }
            footer.clone().inspect(|own| {
                Footer::Parsed(Arc::clone(own)).cache(state.runtime_env(), &file.meta)
            });
            Ok((
                format.infer_schema(state, &store, std::slice::from_ref(&file.meta)).await?,
                footer,
            ))
        };
        let reads: Vec<_> = unknown.iter().map(|(file, footer)| read(file, footer)).collect();
        let at_once = state.config_options().execution.meta_fetch_concurrency.into();
        let mut reads = stream::iter(reads).buffered(at_once);

        let (mut all, mut last) = (Arc::new(Schema::empty()), None);
        let (mut times, mut is_widened) = (Int96Times::default(), false);
        for (file, _) in &unknown {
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
