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
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use datafusion_proto::protobuf::Schema;
use prost::Message;

use super::MAGIC;
use super::logical_codec::{damaged, delegate, delegate_functions};
use crate::functions::identity::Identity;
use crate::planner::origin::Block;
use crate::planner::placed_scan::{Pick, PlacedScan, PlacedScanExec, Source};
use crate::planner::sample_exec::{SampleExec, Summary};
use crate::sampler::places::Coin;

/// A coin as its chance's bits, its block and its seed.
fn coin_words(coin: Coin) -> [u64; 3] {
    [coin.chance.to_bits(), coin.block_rows, coin.seed]
}

fn coin_of(words: &[u64]) -> Option<Coin> {
    let &[chance, block_rows @ (1..), seed] = words else { return None };
    Some(Coin { chance: f64::from_bits(chance), block_rows, seed })
}

#[derive(Clone, PartialEq, Message)]
struct BlockMessage {
    #[prost(uint64, tag = "1")]
    part: u64,
    #[prost(uint64, optional, tag = "2")]
    row_group: Option<u64>,
    #[prost(uint64, tag = "3")]
    first_place: u64,
    #[prost(uint64, optional, tag = "4")]
    rows: Option<u64>,
}

/// Has `scan` for a `PlacedScanExec`, and not for a `SampleExec`.
#[derive(Clone, PartialEq, Message)]
struct NodeMessage {
    #[prost(message, required, tag = "1")]
    schema: Schema,
    #[prost(uint64, repeated, tag = "2")]
    coin: Vec<u64>,
    #[prost(string, tag = "3")]
    sample: String,
    #[prost(string, tag = "4")]
    path: String,
    #[prost(uint64, optional, tag = "5")]
    expected_rows: Option<u64>,
    #[prost(bytes = "bytes", optional, tag = "6")]
    scan: Option<bytes::Bytes>,
    #[prost(message, repeated, tag = "7")]
    blocks: Vec<BlockMessage>,
    /// The rows, the size, 1 for replacement, and the seed.
    #[prost(uint64, repeated, tag = "8")]
    drawn: Vec<u64>,
    #[prost(bool, tag = "9")]
    listed: bool,
    /// 0 is the place, 1 the probability, and the stored columns follow.
    #[prost(uint64, repeated, tag = "10")]
    columns: Vec<u64>,
    #[prost(uint64, tag = "11")]
    shares: u64,
    #[prost(bool, tag = "12")]
    skips: bool,
}

#[derive(Debug)]
pub struct Codec(pub Arc<dyn PhysicalExtensionCodec>);

impl Codec {
    fn encode(&self, node: &Arc<dyn ExecutionPlan>) -> Result<Option<NodeMessage>> {
        let base = || -> Result<_> {
            Ok(NodeMessage { schema: node.schema().as_ref().try_into()?, ..Default::default() })
        };
        if let Some(node) = node.downcast_ref::<SampleExec>() {
            let Summary { sample, path, expected_rows, coin } = node.summary.clone();
            let (expected_rows, coin) = (
                expected_rows.map(|rows| rows as u64),
                coin.into_iter().flat_map(coin_words).collect(),
            );
            return Ok(Some(NodeMessage { sample, path, expected_rows, coin, ..base()? }));
        }
        let Some(PlacedScanExec { plan, .. }) = node.downcast_ref() else { return Ok(None) };
        let block = |&Block { part, row_group, first_place, rows }| BlockMessage {
            part: part as u64,
            row_group: row_group.map(|index| index as u64),
            first_place,
            rows,
        };
        let column = |source: &Source| match source {
            Source::Place => 0,
            Source::Probability => 1,
            Source::Stored(index) => *index as u64 + 2,
        };
        let mut message = NodeMessage {
            scan: Some(physical_plan_to_bytes_with_extension_codec(Arc::clone(&plan.scan), self)?),
            blocks: plan.blocks.iter().map(block).collect(),
            columns: plan.columns.iter().map(column).collect(),
            shares: plan.shares as u64,
            skips: plan.skips,
            ..base()?
        };
        match plan.pick {
            Pick::All => {}
            Pick::Coin(coin) => message.coin = coin_words(coin).into(),
            Pick::Drawn { rows, size, with_replacement, seed } => {
                message.drawn = vec![rows, size as u64, with_replacement.into(), seed]
            }
            Pick::Listed => message.listed = true,
        }
        Ok(Some(message))
    }

    fn decode(
        &self,
        message: NodeMessage,
        input: Arc<dyn ExecutionPlan>,
        ctx: &TaskContext,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (schema, coin) = (Arc::new((&message.schema).try_into()?), coin_of(&message.coin));
        let Some(scan) = message.scan else {
            let expected_rows = message.expected_rows.map(|rows| rows as usize);
            return Ok(SampleExec::new(
                input,
                schema,
                Summary { sample: message.sample, path: message.path, expected_rows, coin },
            ));
        };
        let pick = match (coin, &message.drawn[..]) {
            (Some(coin), _) => Pick::Coin(coin),
            (_, &[rows, size, replace, seed]) => {
                Pick::Drawn { rows, size: size as usize, with_replacement: replace == 1, seed }
            }
            _ if message.listed => Pick::Listed,
            _ => Pick::All,
        };
        let block = |BlockMessage { part, row_group, first_place, rows }| Block {
            part: part as usize,
            row_group: row_group.map(|index| index as usize),
            first_place,
            rows,
        };
        let column = |number| match number {
            0 => Source::Place,
            1 => Source::Probability,
            stored => Source::Stored(stored as usize - 2),
        };
        let plan = PlacedScan {
            scan: physical_plan_from_bytes_with_extension_codec(&scan, ctx, self)?,
            blocks: message.blocks.into_iter().map(block).collect(),
            pick,
            columns: message.columns.into_iter().map(column).collect(),
            schema,
            shares: message.shares as usize,
            skips: message.skips,
        };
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
        match (bytes.strip_prefix(MAGIC), inputs) {
            (Some(ours), [input]) => {
                self.decode(NodeMessage::decode(ours).map_err(damaged)?, Arc::clone(input), ctx)
            }
            (Some(_), _) => Err(damaged("it does not have one input")),
            (None, _) => self.0.try_decode(bytes, inputs, ctx, converter),
        }
    }

    delegate! {
        try_decode_expr(bytes: &[u8], inputs: &[Arc<dyn PhysicalExpr>], ctx: &PhysicalExprDecodeCtx<'_>) -> Arc<dyn PhysicalExpr>;
        try_encode_expr(expr: &Arc<dyn PhysicalExpr>, bytes: &mut Vec<u8>, ctx: &PhysicalExprEncodeCtx<'_>) -> ();
    }
    delegate_functions!();
}
