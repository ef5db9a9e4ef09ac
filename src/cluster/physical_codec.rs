//! Carries the sampling nodes from the scheduler to the executors.
//!
//! A placed scan travels as its seed and its blocks, and each executor works out the pages from
//! those. A list of pages would not survive, since serialization drops a file's extensions.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, HigherOrderUDF, ScalarUDF, WindowUDF};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr_common::physical_expr::proto_decode::PhysicalExprDecodeCtx;
use datafusion::physical_expr_common::physical_expr::proto_encode::PhysicalExprEncodeCtx;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::logical_plan::DefaultLogicalExtensionCodec;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use datafusion_proto::protobuf::Schema;
use prost::Message;

use super::MAGIC;
use super::logical_codec::{delegate, delegate_functions};
use super::quota_messages::DealingMessage;
use super::sample_messages::RowsMessage;
use super::scan_messages::{CoinMessage, Decoder, Encoder, ScanMessage, damaged};
use crate::functions::identity::Identity;
use crate::quota::exec::QuotaExec;
use crate::scan::exec::PlacedScanExec;
use crate::scan::sample_exec::{SampleExec, Summary};
use crate::strategy::rows::spooled::SpooledExec;

/// Has `scan` for a `PlacedScanExec`, `dealing` for a `QuotaExec`, `spooled` and `columns` for a
/// `SpooledExec`, and the rest for a `SampleExec`.
#[derive(Clone, PartialEq, Message)]
struct NodeMessage {
    #[prost(message, required, tag = "1")]
    schema: Schema,
    /// A `ScanMessage`, compressed, since a list of files repeats itself.
    #[prost(bytes = "vec", optional, tag = "2")]
    scan: Option<Vec<u8>>,
    #[prost(string, tag = "3")]
    sample: String,
    #[prost(string, tag = "4")]
    path: String,
    #[prost(uint64, optional, tag = "5")]
    expected_rows: Option<u64>,
    #[prost(message, optional, tag = "6")]
    coin: Option<CoinMessage>,
    #[prost(message, optional, tag = "7")]
    dealing: Option<DealingMessage>,
    #[prost(string, optional, tag = "8")]
    blamed: Option<String>,
    #[prost(message, optional, boxed, tag = "9")]
    spooled: Option<Box<RowsMessage>>,
    #[prost(uint64, repeated, tag = "10")]
    columns: Vec<u64>,
}

#[derive(Debug)]
pub struct Codec(pub Arc<dyn PhysicalExtensionCodec>);

impl Codec {
    fn encode(&self, node: &Arc<dyn ExecutionPlan>) -> Result<Option<NodeMessage>> {
        let base = || -> Result<_> {
            Ok(NodeMessage { schema: node.schema().as_ref().try_into()?, ..Default::default() })
        };
        if let Some(node) = node.downcast_ref::<SampleExec>() {
            let Summary { sample, path, expected_rows, coin, blamed } = node.summary.clone();
            let (expected_rows, coin) =
                (expected_rows.map(|rows| rows as u64), coin.map(Into::into));
            return Ok(Some(NodeMessage { sample, path, expected_rows, coin, blamed, ..base()? }));
        }
        if let Some(SpooledExec { sample, columns, .. }) = node.downcast_ref() {
            let spooled = Some(RowsMessage::of(sample, &DefaultLogicalExtensionCodec {})?.into());
            let columns = columns.iter().map(|column| *column as u64).collect();
            return Ok(Some(NodeMessage { spooled, columns, ..base()? }));
        }
        if let Some(QuotaExec { dealing, .. }) = node.downcast_ref() {
            return Ok(Some(NodeMessage { dealing: Some(dealing.clone().into()), ..base()? }));
        }
        let Some(PlacedScanExec { plan, .. }) = node.downcast_ref() else { return Ok(None) };
        let own = plan.for_task(node.children()[0]);
        let scan = Encoder(self).scan(own.as_ref().unwrap_or(plan))?.encode_to_vec();
        Ok(Some(NodeMessage { scan: Some(zstd::encode_all(&scan[..], 1)?), ..base()? }))
    }

    fn decode(
        &self,
        message: NodeMessage,
        inputs: &[Arc<dyn ExecutionPlan>],
        ctx: &TaskContext,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let input = Arc::clone(inputs.first().ok_or_else(|| damaged("it has no input"))?);
        if let Some(dealing) = message.dealing {
            return Ok(QuotaExec::new(dealing.into(), inputs.into()));
        }
        let (schema, coin) =
            (Arc::new((&message.schema).try_into()?), message.coin.map(Into::into));
        if let Some(spooled) = message.spooled {
            let sample = spooled.sample(ctx, &DefaultLogicalExtensionCodec {})?;
            let columns = message.columns.into_iter().map(|column| column as usize).collect();
            return Ok(SpooledExec::new(input, sample, columns, schema));
        }
        let Some(scan) = message.scan else {
            let NodeMessage { sample, path, expected_rows, blamed, .. } = message;
            let expected_rows = expected_rows.map(|rows| rows as usize);
            let summary = Summary { sample, path, expected_rows, coin, blamed };
            return Ok(SampleExec::new(input, schema, summary));
        };
        let scan = ScanMessage::decode(&zstd::decode_all(&scan[..]).map_err(damaged)?[..])
            .map_err(damaged)?;
        let plan = Decoder::scan(self, ctx, scan, schema)?;
        Ok(PlacedScanExec::new(Arc::new(plan), input))
    }
}

impl PhysicalExtensionCodec for Codec {
    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        match self.encode(&node)? {
            Some(message) => bytes.extend([MAGIC, &message.encode_to_vec()].concat()),
            None => self.0.try_encode(node, bytes, converter)?,
        }
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        ctx: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        match bytes.strip_prefix(MAGIC) {
            Some(ours) => self.decode(NodeMessage::decode(ours).map_err(damaged)?, inputs, ctx),
            None => self.0.try_decode(bytes, inputs, ctx, converter),
        }
    }

    delegate! {
        try_decode_expr(bytes: &[u8], inputs: &[Arc<dyn PhysicalExpr>], ctx: &PhysicalExprDecodeCtx<'_>) -> Arc<dyn PhysicalExpr>;
        try_encode_expr(expr: &Arc<dyn PhysicalExpr>, bytes: &mut Vec<u8>, ctx: &PhysicalExprEncodeCtx<'_>) -> ();
    }
    delegate_functions!();
}
