//! Carries the sampling nodes from the scheduler to the executors.
//!
//! A fetch travels as its seed and its blocks, and each executor works out the pages from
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
use prost::{Message, Oneof};

use super::MAGIC;
use super::fetch_messages::{
    CoinMessage, Decoder, Encoder, FetchMessage, damaged, to_indices, to_numbers,
};
use super::file_options::FileOptions;
use super::logical_codec::{delegate, delegate_functions};
use super::quota_messages::QuotaMessage;
use super::sample_messages::RowsMessage;
use super::sorts::Unordered;
use super::task_fetch::for_task;
use crate::functions::identity::Identity;
use crate::operators::node::{Node, Operator, Plan};
use crate::operators::sample::SampleTop;
use crate::operators::shuffle::{Shuffle, ShuffleKeys};
use crate::strategy::rows::spooled::SpooledSample;

#[derive(Clone, PartialEq, Message)]
struct TopMessage {
    #[prost(string, tag = "1")]
    sample: String,
    #[prost(string, tag = "2")]
    strategy: String,
    #[prost(uint64, optional, tag = "3")]
    expected_rows: Option<u64>,
    #[prost(message, optional, tag = "4")]
    coin: Option<CoinMessage>,
    #[prost(string, optional, tag = "5")]
    blamed: Option<String>,
}

#[derive(Clone, PartialEq, Message)]
struct SpooledMessage {
    #[prost(message, required, tag = "1")]
    sample: RowsMessage,
    #[prost(uint64, repeated, tag = "2")]
    columns: Vec<u64>,
}

#[derive(Clone, PartialEq, Oneof)]
enum OperatorMessage {
    #[prost(message, tag = "2")]
    Top(TopMessage),
    /// A [`FetchMessage`], compressed, since a list of files repeats itself.
    #[prost(bytes, tag = "3")]
    Fetch(Vec<u8>),
    #[prost(message, tag = "4")]
    Assign(QuotaMessage),
    #[prost(message, tag = "5")]
    QuotaStage(QuotaMessage),
    #[prost(message, tag = "6")]
    Spooled(Box<SpooledMessage>),
    #[prost(enumeration = "ShuffleKeys", tag = "7")]
    Shuffle(i32),
    #[prost(message, tag = "8")]
    Unordered(()),
}

#[derive(Clone, PartialEq, Message)]
struct NodeMessage {
    #[prost(message, required, tag = "1")]
    schema: Schema,
    #[prost(oneof = "OperatorMessage", tags = "2, 3, 4, 5, 6, 7, 8")]
    operator: Option<OperatorMessage>,
}

const WITH_OPTIONS: &[u8] = b"datafusion-sampling options 1";

/// A node of the codec underneath, such as a task's shuffle writer, with the options of the scans
/// and sinks below it.
#[derive(Clone, PartialEq, Message)]
struct WithOptionsMessage {
    #[prost(bytes = "vec", tag = "1")]
    node: Vec<u8>,
    #[prost(message, repeated, tag = "2")]
    options: Vec<FileOptions>,
}

fn operator_of<O: Operator>(node: &Plan) -> Option<&O> {
    node.downcast_ref::<Node<O>>().map(|node| &node.operator)
}

/// The codec of our nodes, around the one that takes all others.
#[derive(Debug)]
pub struct Codec(pub Arc<dyn PhysicalExtensionCodec>);

impl Codec {
    fn encode(&self, node: &Plan) -> Result<Option<NodeMessage>> {
        let operator = if let Some(top) = operator_of::<SampleTop>(node) {
            let SampleTop { sample, strategy, expected_rows, coin, blamed } = top.clone();
            let (expected_rows, coin) =
                (expected_rows.map(|rows| rows as u64), coin.map(Into::into));
            OperatorMessage::Top(TopMessage { sample, strategy, expected_rows, coin, blamed })
        } else if let Some(fetch) = operator_of(node) {
            let own = node.children().last().and_then(|shards| for_task(fetch, shards));
            let message = Encoder(self).fetch(own.as_ref().unwrap_or(fetch))?.encode_to_vec();
            OperatorMessage::Fetch(zstd::encode_all(&message[..], 1)?)
        } else if let Some(assign) = operator_of(node) {
            OperatorMessage::Assign(QuotaMessage::of_assign(assign))
        } else if let Some(stage) = operator_of(node) {
            OperatorMessage::QuotaStage(QuotaMessage::of_stage(stage))
        } else if let Some(Shuffle(keys)) = operator_of(node) {
            OperatorMessage::Shuffle((*keys).into())
        } else if let Some(Unordered) = operator_of(node) {
            OperatorMessage::Unordered(())
        } else if let Some(SpooledSample { sample, columns }) = operator_of(node) {
            let sample = RowsMessage::of(sample, &DefaultLogicalExtensionCodec {})?;
            OperatorMessage::Spooled(Box::new(SpooledMessage {
                sample,
                columns: to_numbers(columns),
            }))
        } else {
            return Ok(None);
        };
        Ok(Some(NodeMessage {
            schema: node.schema().as_ref().try_into()?,
            operator: Some(operator),
        }))
    }

    fn decode(&self, message: NodeMessage, inputs: &[Plan], ctx: &TaskContext) -> Result<Plan> {
        let (schema, inputs) = (Arc::new((&message.schema).try_into()?), inputs.to_vec());
        let operator = message.operator.filter(|_| !inputs.is_empty());
        Ok(match operator.ok_or_else(|| damaged("a node is unknown, or has no input"))? {
            OperatorMessage::Top(TopMessage { sample, strategy, expected_rows, coin, blamed }) => {
                let (expected_rows, coin) =
                    (expected_rows.map(|rows| rows as usize), coin.map(Into::into));
                Node::plan(
                    SampleTop { sample, strategy, expected_rows, coin, blamed },
                    inputs,
                    schema,
                )
            }
            OperatorMessage::Fetch(bytes) => {
                let bytes = zstd::decode_all(&bytes[..]).map_err(damaged)?;
                let message = FetchMessage::decode(&bytes[..]).map_err(damaged)?;
                Node::plan(Decoder::fetch(self, ctx, message)?, inputs, schema)
            }
            OperatorMessage::Assign(message) => Node::plan(message.assign()?, inputs, schema),
            OperatorMessage::QuotaStage(message) => Node::plan(message.stage()?, inputs, schema),
            OperatorMessage::Shuffle(keys) => {
                Node::plan(Shuffle(keys.try_into().map_err(damaged)?), inputs, schema)
            }
            OperatorMessage::Unordered(()) => Node::plan(Unordered, inputs, schema),
            OperatorMessage::Spooled(message) => {
                let sample = message.sample.sample(ctx, &DefaultLogicalExtensionCodec {})?;
                Node::plan(
                    SpooledSample { sample, columns: to_indices(message.columns) },
                    inputs,
                    schema,
                )
            }
        })
    }
}

impl PhysicalExtensionCodec for Codec {
    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        if let Some(message) = self.encode(&node)? {
            bytes.extend([MAGIC, &message.encode_to_vec()].concat());
            return Ok(());
        }
        let mut message =
            WithOptionsMessage { node: vec![], options: FileOptions::of(node.children())? };
        if message.options.is_empty() {
            return self.0.try_encode(node, bytes, converter);
        }
        self.0.try_encode(node, &mut message.node, converter)?;
        bytes.extend([WITH_OPTIONS, &message.encode_to_vec()].concat());
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        ctx: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if let Some(message) = bytes.strip_prefix(WITH_OPTIONS) {
            let WithOptionsMessage { node, options } = Message::decode(message).map_err(damaged)?;
            return self.0.try_decode(
                &node,
                &FileOptions::restore(options, inputs.to_vec())?,
                ctx,
                converter,
            );
        }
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
