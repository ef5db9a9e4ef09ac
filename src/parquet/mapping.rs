//! Finds a table's columns in a file that may know them by other names.
//!
//! Delta Lake and Iceberg rename and drop columns without writing their files again, so a name in a
//! file may by now be another column's. We rename the columns in the footer, and all that follows
//! can go by name.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use datafusion::common::{Result, exec_err};
use datafusion::parquet::basic::{ConvertedType, Repetition};
use datafusion::parquet::file::metadata::{
    ColumnChunkMetaData, FileMetaData, ParquetMetaData, ParquetMetaDataBuilder, RowGroupMetaData,
};
use datafusion::parquet::schema::types::{ColumnDescPtr, SchemaDescriptor, Type, TypePtr};

use crate::columns::layout::map_child_fields;

/// The keys of a field's metadata that hold its id, and its names in files with NUL between them.
const ID: &str = "id";
const NAMES: &str = "names";

/// How files know one of a table's fields.
pub struct StoredAs {
    /// It decides in any file that has field ids.
    pub id: Option<i32>,
    pub names: Vec<String>,
}

/// A table's columns, whose metadata says at each level how files know them.
#[derive(Clone, Debug)]
pub struct ColumnMapping(pub SchemaRef);

fn stored_names(field: &Field) -> impl Iterator<Item = &str> {
    field.metadata().get(NAMES).into_iter().flat_map(|names| names.split('\0'))
}

fn stored_id(field: &Field) -> Option<i32> {
    field.metadata().get(ID)?.parse().ok()
}

fn id_of(node: &Type) -> Option<i32> {
    node.get_basic_info().has_id().then(|| node.get_basic_info().id())
}

/// A node like `node`, with this name and these children.
fn rebuilt(node: &Type, name: &str, children: Vec<TypePtr>) -> Result<TypePtr> {
    let info = node.get_basic_info();
    let (converted, logical) = (info.converted_type(), info.logical_type_ref().cloned());
    let rebuilt = match *node {
        Type::PrimitiveType { physical_type, type_length, scale, precision, .. } => {
            Type::primitive_type_builder(name, physical_type)
                .with_repetition(info.repetition())
                .with_converted_type(converted)
                .with_logical_type(logical)
                .with_length(type_length)
                .with_precision(precision)
                .with_scale(scale)
                .build()
        }
        Type::GroupType { .. } => {
            let group = Type::group_type_builder(name).with_fields(children);
            let group = group.with_converted_type(converted).with_logical_type(logical);
            if info.has_repetition() { group.with_repetition(info.repetition()) } else { group }
                .build()
        }
    };
    Ok(Arc::new(rebuilt?))
}

/// Renames the nodes of one file's schema.
struct Renamer {
    has_ids: bool,
}

impl Renamer {
    /// Which of a struct's `nodes` holds each of the `wanted` fields.
    fn matches<'a>(&self, nodes: &[TypePtr], wanted: &'a Fields) -> Vec<Option<&'a FieldRef>> {
        let (mut by_id, mut by_name, mut by_folded) =
            (HashMap::new(), HashMap::new(), HashMap::new());
        for field in wanted {
            match stored_id(field) {
                Some(id) if self.has_ids => _ = by_id.insert(id, field),
                Some(_) => by_name.extend(stored_names(field).map(|name| (name, field))),
                None => {
                    by_name.extend(stored_names(field).map(|name| (name, field)));
                    by_folded.extend(stored_names(field).map(|name| (name.to_lowercase(), field)));
                }
            }
        }
        let exact = |node: &TypePtr| {
            id_of(node).and_then(|id| by_id.get(&id)).or(by_name.get(node.name())).copied()
        };
        let mut found: Vec<_> = nodes.iter().map(exact).collect();
        // Spark takes a name in any letter case, and so may have written it in another.
        for (at, node) in nodes.iter().enumerate() {
            if found[at].is_none() {
                let alike = by_folded.get(&node.name().to_lowercase()).copied();
                found[at] = alike.filter(|field| !found.contains(&Some(field)));
            }
        }
        found
    }

    fn fields(&self, nodes: &[TypePtr], wanted: &Fields) -> Result<Vec<TypePtr>> {
        let renamed = |(at, (node, field)): (usize, (&TypePtr, Option<&FieldRef>))| match field {
            Some(field) => self.node(node, field.name(), field.data_type()),
            // A variant's values would be missing from its other fields.
            None if node.name() == "typed_value" && wanted.find("metadata").is_some() => {
                exec_err!("it has a shredded variant column, which is not supported")
            }
            None => self.node(node, &format!("\0{at}"), &DataType::Null),
        };
        nodes.iter().zip(self.matches(nodes, wanted)).enumerate().map(renamed).collect()
    }

    fn kept(&self, node: &TypePtr, wanted: &Field) -> Result<TypePtr> {
        self.node(node, node.name(), wanted.data_type())
    }

    fn node(&self, node: &TypePtr, name: &str, wanted: &DataType) -> Result<TypePtr> {
        let Type::GroupType { basic_info, fields } = &**node else {
            return rebuilt(node, name, vec![]);
        };
        let is_list = basic_info.converted_type() == ConvertedType::LIST;
        let children = match (wanted, &fields[..]) {
            (DataType::Struct(wanted), _) => self.fields(fields, wanted)?,
            (DataType::List(item) | DataType::LargeList(item), [repeated]) if is_list => {
                // Old writers put no level between a list and its item.
                let is_item =
                    ["array", &format!("{}_tuple", node.name())].contains(&repeated.name());
                match repeated.is_group().then(|| repeated.get_fields()) {
                    Some([only]) if !is_item => {
                        vec![rebuilt(repeated, "list", vec![self.kept(only, item)?])?]
                    }
                    _ => vec![self.node(repeated, "array", item.data_type())?],
                }
            }
            (DataType::List(item) | DataType::LargeList(item), _)
                if basic_info.repetition() == Repetition::REPEATED =>
            {
                return self.node(node, name, item.data_type());
            }
            (DataType::Map(entries, _), [repeated]) if repeated.is_group() => {
                let DataType::Struct(wanted) = entries.data_type() else {
                    return Ok(Arc::clone(node));
                };
                let pair = repeated.get_fields().iter().zip(wanted);
                let pair = pair.map(|(node, wanted)| self.kept(node, wanted));
                vec![rebuilt(repeated, repeated.name(), pair.collect::<Result<_>>()?)?]
            }
            _ => fields.clone(),
        };
        rebuilt(node, name, children)
    }
}

/// The same chunk, of a column that has been renamed.
fn chunk_of(column: &ColumnDescPtr, chunk: &ColumnChunkMetaData) -> Result<ColumnChunkMetaData> {
    let mut new = ColumnChunkMetaData::builder(Arc::clone(column))
        .set_encodings_mask(*chunk.encodings_mask())
        .set_num_values(chunk.num_values())
        .set_compression(chunk.compression())
        .set_total_compressed_size(chunk.compressed_size())
        .set_total_uncompressed_size(chunk.uncompressed_size())
        .set_data_page_offset(chunk.data_page_offset())
        .set_dictionary_page_offset(chunk.dictionary_page_offset())
        .set_bloom_filter_offset(chunk.bloom_filter_offset())
        .set_bloom_filter_length(chunk.bloom_filter_length())
        .set_offset_index_offset(chunk.offset_index_offset())
        .set_offset_index_length(chunk.offset_index_length())
        .set_column_index_offset(chunk.column_index_offset())
        .set_column_index_length(chunk.column_index_length());
    if let Some(statistics) = chunk.statistics() {
        new = new.set_statistics(statistics.clone());
    }
    if let Some(encodings) = chunk.page_encoding_stats_mask() {
        new = new.set_page_encoding_stats_mask(*encodings);
    }
    Ok(new.build()?)
}

impl ColumnMapping {
    /// `stored_as` is asked about the fields of every level.
    pub fn new(table: &Schema, stored_as: &dyn Fn(&Field) -> StoredAs) -> Self {
        fn noted(field: &FieldRef, stored_as: &dyn Fn(&Field) -> StoredAs) -> FieldRef {
            let StoredAs { id, names } = stored_as(field);
            let names = (!names.is_empty()).then(|| (NAMES.into(), names.join("\0")));
            let metadata = id.map(|id| (ID.into(), id.to_string())).into_iter().chain(names);
            let data_type = map_child_fields(field.data_type(), |child| noted(child, stored_as));
            Arc::new(
                Field::clone(field).with_data_type(data_type).with_metadata(metadata.collect()),
            )
        }
        let fields = table.fields().iter().map(|field| noted(field, stored_as));
        Self(Arc::new(Schema::new(fields.collect::<Vec<_>>())))
    }

    /// The name that a log's statistics have for a column.
    pub fn stored_name(&self, column: &str) -> Option<&str> {
        stored_names(self.0.field_with_name(column).ok()?).next()
    }

    /// The footer with the table's names, and with none that a table could have for the rest. It
    /// loses the writer's Arrow schema, since the table's types count.
    pub fn renamed(&self, footer: &ParquetMetaData) -> Result<Arc<ParquetMetaData>> {
        let (file, wanted) = (footer.file_metadata(), self.0.fields());
        let root = file.schema();
        let renamer =
            Renamer { has_ids: root.get_fields().iter().any(|node| id_of(node).is_some()) };
        if !renamer.has_ids && wanted.iter().all(|field| stored_names(field).next().is_none()) {
            return exec_err!("its columns have no field ids, and the table has no name mapping");
        }
        let root = rebuilt(root, root.name(), renamer.fields(root.get_fields(), wanted)?)?;
        let schema = Arc::new(SchemaDescriptor::new(root));
        let group = |group: &RowGroupMetaData| {
            let chunks = schema.columns().iter().zip(group.columns());
            let chunks = chunks.map(|(column, chunk)| chunk_of(column, chunk));
            Ok(RowGroupMetaData::builder(Arc::clone(&schema))
                .set_num_rows(group.num_rows())
                .set_total_byte_size(group.total_byte_size())
                .set_column_metadata(chunks.collect::<Result<_>>()?)
                .build()?)
        };
        let groups = footer.row_groups().iter().map(group).collect::<Result<_>>()?;
        let (writer, orders) =
            (file.created_by().map(str::to_owned), file.column_orders().cloned());
        let file = FileMetaData::new(file.version(), file.num_rows(), writer, None, schema, orders);
        let renamed = ParquetMetaDataBuilder::new(file)
            .set_row_groups(groups)
            .set_column_index(footer.column_index().cloned())
            .set_offset_index(footer.offset_index().cloned());
        Ok(Arc::new(renamed.build()))
    }
}
