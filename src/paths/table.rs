//! Makes a table of the files that were listed.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, ScalarValue, plan_datafusion_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::listing::{
    ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl, PartitionedFile,
};
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::TableScan;
use percent_encoding::percent_decode_str;

use super::listing::{ListedFile, Listing};
use super::scratch::Folder;
use crate::table::file_set::FileSet;

const NULL_FOLDER: &str = "__HIVE_DEFAULT_PARTITION__";

/// A format, and the columns that the files have in it.
pub struct Contents {
    pub format: Arc<dyn FileFormat>,
    pub schema: SchemaRef,
}

impl Contents {
    pub fn format_named(
        state: &SessionState,
        name: &str,
        listing: &Listing,
        options: &HashMap<String, String>,
    ) -> Result<Arc<dyn FileFormat>> {
        let factory = state.get_file_format_factory(name).ok_or_else(|| {
            plan_datafusion_err!(
                "cannot read {}: this build has no {name} reader",
                listing.files[0].name
            )
        })?;
        factory.create(state, options)
    }

    /// DataFusion's error does not say which file is damaged, so on a failure each is tried alone.
    pub async fn of_binary(state: &SessionState, name: &str, listing: &Listing) -> Result<Self> {
        let first = &listing.files[0].name;
        let format = Self::format_named(state, name, listing, &HashMap::new())?;
        let store = state.runtime_env().object_store(&listing.store)?;
        let files = listing.files.iter().filter(|file| file.meta.size > 0);
        let all: Vec<_> = files.clone().map(|file| file.meta.clone()).collect();
        let cause = match format.infer_schema(state, &store, &all).await {
            Ok(schema) => return Ok(Self { format, schema }),
            Err(cause) => cause,
        };
        for file in files {
            if let Err(cause) =
                format.infer_schema(state, &store, std::slice::from_ref(&file.meta)).await
            {
                return Err(cause.context(format!("cannot read the file {}", file.name)));
            }
        }
        Err(cause.context(format!("{first} and the files beside it differ")))
    }
}

fn keys_of(file: &ListedFile) -> impl Iterator<Item = (&str, &str)> {
    file.folders.iter().filter_map(|folder| folder.split_once('='))
}

/// `folder` holds the files, if they are temporary.
pub fn table_of(
    listing: Listing,
    Contents { format, schema }: Contents,
    folder: Option<Arc<Folder>>,
) -> Result<Arc<dyn TableProvider>> {
    let mut keys: Vec<&str> = vec![];
    for (key, _) in listing.files.iter().flat_map(keys_of) {
        // Some writers store the column in the files as well.
        if !keys.contains(&key) && schema.index_of(key).is_err() {
            keys.push(key);
        }
    }
    let key_type = DataType::Dictionary(DataType::UInt16.into(), DataType::Utf8.into());
    let columns = keys.iter().map(|key| ((*key).into(), key_type.clone())).collect();
    let options = ListingOptions::new(format).with_table_partition_cols(columns);
    let table = |url, options| {
        ListingTable::try_new(
            ListingTableConfig::new(url)
                .with_listing_options(options)
                .with_schema(Arc::clone(&schema)),
        )
    };
    // DataFusion drops a file whose first folders are not the keys, in order.
    let starts_with_keys = |file: &ListedFile| {
        let own = file.folders.iter().map(|folder| folder.split_once('=').map(|(key, _)| key));
        own.take(keys.len()).eq(keys.iter().copied().map(Some))
    };
    if let Some((url, extension)) =
        listing.plain.clone().filter(|_| listing.files.iter().all(starts_with_keys))
    {
        return Ok(Arc::new(table(url, options.with_file_extension(extension))?));
    }
    let with_values = |found: &ListedFile| {
        let value = |key: &&str| match keys_of(found).find(|(own, _)| own == key) {
            None | Some((_, NULL_FOLDER)) => ScalarValue::try_new_null(&key_type),
            Some((_, value)) => {
                let value = percent_decode_str(value).decode_utf8().unwrap_or(value.into());
                ScalarValue::try_from_string(value.into(), &key_type)
            }
        };
        let values = keys.iter().map(value).collect::<Result<_>>()?;
        Ok(PartitionedFile::from(found.meta.clone()).with_partition_values(values))
    };
    let files = listing.files.iter().filter(|file| file.meta.size > 0).map(with_values);
    Ok(Arc::new(FileSet {
        like: Arc::new(table(ListingTableUrl::parse(&listing.store)?, options)?),
        files: files.collect::<Result<_>>()?,
        _keeps: folder.map(|folder| folder as _),
    }))
}

/// Points a scan at `table`, finding its columns by name if they have moved.
pub fn rescan(scan: &mut TableScan, table: &Arc<dyn TableProvider>) -> Result<()> {
    let now = table.schema();
    if now.fields() != scan.source.schema().fields() {
        let find = |field: &FieldRef| {
            let found = now.column_with_name(field.name()).filter(|(_, new)| {
                new.data_type() == field.data_type() && (field.is_nullable() || !new.is_nullable())
            });
            found.map(|(index, _)| index).ok_or_else(|| plan_datafusion_err!(
                "the files of '{}' no longer have the column '{}' as {}. Register them again, and make any view of them again",
                scan.table_name, field.name(), field.data_type()
            ))
        };
        scan.projection =
            Some(scan.projected_schema.fields().iter().map(find).collect::<Result<_>>()?);
    }
    scan.source = provider_as_source(Arc::clone(table));
    Ok(())
}
