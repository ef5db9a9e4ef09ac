//! Carries our tables, and a `COPY`'s options, from the client to the scheduler.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::{DataFusionError, Result, TableReference, plan_datafusion_err};
use datafusion::datasource::file_format::FileFormatFactory;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{
    AggregateUDF, Extension, HigherOrderUDF, LogicalPlan, ScalarUDF, WindowUDF,
};
use datafusion_proto::bytes::{
    logical_plan_from_bytes_with_extension_codec, logical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use prost::Message;

use super::fetch_messages::damaged;
use super::portable::{COPY_MAGIC, CopyFormat, GLOBS_MAGIC, Globbed, portable};
use super::sample_messages::RowsMessage;
use super::{MAGIC, file_set, manifest_messages};
use crate::functions::identity::Identity;
use crate::strategy::sampled_table::{Reads, Request, SampledTable};

/// Has `rows` for a sample of rows.
#[derive(Clone, PartialEq, Message)]
struct TableMessage {
    #[prost(bytes = "bytes", tag = "1")]
    source: bytes::Bytes,
    #[prost(fixed64, tag = "2")]
    fresh_seed: u64,
    #[prost(message, optional, boxed, tag = "3")]
    rows: Option<Box<RowsMessage>>,
    #[prost(bool, tag = "9")]
    is_whole: bool,
    #[prost(bool, tag = "10")]
    read_again: bool,
}

/// The codec of our tables, around the one that takes all others.
#[derive(Debug)]
pub struct Codec(pub Arc<dyn LogicalExtensionCodec>);

impl Codec {
    fn encode(&self, table: &SampledTable) -> Result<TableMessage> {
        let rows = match &table.request {
            Request::Rows(sample) => Some(Box::new(RowsMessage::of(sample, self)?)),
            _ => None,
        };
        Ok(TableMessage {
            source: logical_plan_to_bytes_with_extension_codec(&portable(&table.source)?, self)?,
            fresh_seed: table.fresh_seed,
            rows,
            is_whole: matches!(table.request, Request::Whole),
            read_again: !matches!(table.reads, Reads::Once),
        })
    }

    fn decode(&self, message: TableMessage, ctx: &TaskContext) -> Result<SampledTable> {
        let TableMessage { source, fresh_seed, rows, is_whole, read_again } = message;
        let request = match rows {
            Some(rows) => Request::Rows(Box::new(rows.sample(ctx, self)?)),
            None if is_whole => Request::Whole,
            None => Request::Aggregates,
        };
        let mut table = SampledTable::new(
            logical_plan_from_bytes_with_extension_codec(&source, ctx, self)?,
            request,
            if read_again { Reads::AgainApart } else { Reads::Once },
        )?;
        (table.fresh_seed, table.on_cluster) = (fresh_seed, true);
        Ok(table)
    }
}

/// Passes calls on to the codec underneath.
macro_rules! delegate {
    ($($call:ident($($argument:ident: $type:ty),*) -> $output:ty;)*) => {$(
        fn $call(&self, $($argument: $type),*) -> Result<$output> {
            self.0.$call($($argument),*)
        }
    )*};
}

/// The calls for functions, which both kinds of codec have.
macro_rules! delegate_functions {
    () => {
        fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
            if bytes == MAGIC { Ok(Identity::udf()) } else { self.0.try_decode_udf(name, bytes) }
        }

        fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> Result<()> {
            match function.inner().downcast_ref::<Identity>() {
                Some(_) => bytes.extend(MAGIC),
                None => self.0.try_encode_udf(function, bytes)?,
            }
            Ok(())
        }

        delegate! {
            try_decode_udaf(name: &str, bytes: &[u8]) -> Arc<AggregateUDF>;
            try_encode_udaf(function: &AggregateUDF, bytes: &mut Vec<u8>) -> ();
            try_decode_udwf(name: &str, bytes: &[u8]) -> Arc<WindowUDF>;
            try_encode_udwf(function: &WindowUDF, bytes: &mut Vec<u8>) -> ();
            try_decode_higher_order_function(name: &str, bytes: &[u8]) -> Arc<HigherOrderUDF>;
            try_encode_higher_order_function(function: &HigherOrderUDF, bytes: &mut Vec<u8>) -> ();
        }
    };
}
pub(super) use {delegate, delegate_functions};

impl LogicalExtensionCodec for Codec {
    fn try_encode_table_provider(
        &self,
        name: &TableReference,
        table: Arc<dyn TableProvider>,
        bytes: &mut Vec<u8>,
    ) -> Result<()> {
        if let Some(table) = table.downcast_ref() {
            bytes.extend([MAGIC, &self.encode(table)?.encode_to_vec()].concat());
        } else if let Some(files) = table.downcast_ref() {
            bytes.extend([file_set::MAGIC, &file_set::encode(files, self)?].concat());
        } else if let Some(files) = table.downcast_ref() {
            bytes.extend([manifest_messages::MAGIC, &manifest_messages::encode(files)?].concat());
        } else if let Some(listing) = table.downcast_ref::<Globbed>() {
            bytes.extend([GLOBS_MAGIC, &listing.encode(self)?].concat());
        } else {
            self.0.try_encode_table_provider(name, table, bytes).map_err(|cause| match cause {
                DataFusionError::NotImplemented(_) => plan_datafusion_err!(
                    "the table '{name}' exists only in this process. Write it to files that every node can read"
                ),
                other => other,
            })?;
        }
        Ok(())
    }

    fn try_decode_table_provider(
        &self,
        bytes: &[u8],
        name: &TableReference,
        schema: SchemaRef,
        ctx: &TaskContext,
    ) -> Result<Arc<dyn TableProvider>> {
        if let Some(files) = bytes.strip_prefix(file_set::MAGIC) {
            return Ok(Arc::new(file_set::decode(files, ctx, self)?));
        }
        if let Some(files) = bytes.strip_prefix(manifest_messages::MAGIC) {
            return Ok(Arc::new(manifest_messages::decode(files, schema)?));
        }
        if let Some(listing) = bytes.strip_prefix(GLOBS_MAGIC) {
            return Ok(Arc::new(Globbed::decode(listing, ctx, self)?));
        }
        match bytes.strip_prefix(MAGIC) {
            Some(ours) => {
                Ok(Arc::new(self.decode(TableMessage::decode(ours).map_err(damaged)?, ctx)?))
            }
            None => self.0.try_decode_table_provider(bytes, name, schema, ctx),
        }
    }

    fn try_encode_file_format(
        &self,
        bytes: &mut Vec<u8>,
        format: Arc<dyn FileFormatFactory>,
    ) -> Result<()> {
        match format.downcast_ref::<CopyFormat>() {
            Some(own) => bytes.extend([COPY_MAGIC, &own.encode(&*self.0)?].concat()),
            None => self.0.try_encode_file_format(bytes, format)?,
        }
        Ok(())
    }

    fn try_decode_file_format(
        &self,
        bytes: &[u8],
        ctx: &TaskContext,
    ) -> Result<Arc<dyn FileFormatFactory>> {
        match bytes.strip_prefix(COPY_MAGIC) {
            Some(own) => Ok(Arc::new(CopyFormat::decode(own, ctx, &*self.0)?)),
            None => self.0.try_decode_file_format(bytes, ctx),
        }
    }

    delegate! {
        try_decode(bytes: &[u8], inputs: &[LogicalPlan], ctx: &TaskContext) -> Extension;
        try_encode(node: &Extension, bytes: &mut Vec<u8>) -> ();
    }
    delegate_functions!();
}
