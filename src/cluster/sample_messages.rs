//! A sampling clause as a message.

use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::Expr;
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::logical_plan::from_proto::parse_expr;
use datafusion_proto::logical_plan::to_proto::serialize_expr;
use datafusion_proto::protobuf::LogicalExprNode;
use prost::Message;

use super::fetch_messages::damaged;
use super::portable::quoted;
use crate::syntax::sample::{Method, Sample};

const METHODS: [Method; 8] = [
    Method::Function,
    Method::Rows,
    Method::Bernoulli,
    Method::System,
    Method::Fraction,
    Method::Split,
    Method::Total,
    Method::Budget,
];

/// A [`Sample`] on its way to another node.
#[derive(Clone, PartialEq, Message)]
pub struct RowsMessage {
    #[prost(uint32, tag = "1")]
    method: u32,
    #[prost(message, required, tag = "2")]
    quantity: LogicalExprNode,
    #[prost(message, optional, tag = "3")]
    seed: Option<LogicalExprNode>,
    #[prost(message, optional, tag = "4")]
    weight: Option<LogicalExprNode>,
    #[prost(message, optional, tag = "5")]
    unit: Option<LogicalExprNode>,
    #[prost(message, optional, tag = "6")]
    row_id: Option<LogicalExprNode>,
    #[prost(message, repeated, tag = "7")]
    strata: Vec<LogicalExprNode>,
    #[prost(bool, tag = "8")]
    with_replacement: bool,
    #[prost(string, optional, tag = "9")]
    added_column: Option<String>,
    #[prost(message, optional, tag = "10")]
    cost: Option<LogicalExprNode>,
    #[prost(bool, tag = "11")]
    is_proportional: bool,
    #[prost(bool, tag = "12")]
    is_balanced: bool,
    #[prost(bool, tag = "13")]
    is_shuffled: bool,
    #[prost(string, optional, tag = "14")]
    design_column: Option<String>,
}

impl RowsMessage {
    pub fn of(sample: &Sample, codec: &dyn LogicalExtensionCodec) -> Result<Self> {
        let expr =
            |expr: &Expr| -> Result<_> { Ok(serialize_expr(&quoted(expr.clone())?.data, codec)?) };
        let [seed, weight, unit, row_id, cost] =
            [&sample.seed, &sample.weight, &sample.unit, &sample.row_id, &sample.cost]
                .map(|option| option.as_ref().map(expr).transpose());
        let method = METHODS.iter().position(|method| *method == sample.method);
        Ok(Self {
            method: method.unwrap_or_default() as u32,
            quantity: expr(&sample.quantity)?,
            seed: seed?,
            weight: weight?,
            unit: unit?,
            row_id: row_id?,
            cost: cost?,
            strata: sample.strata.iter().map(expr).collect::<Result<_>>()?,
            with_replacement: sample.with_replacement,
            is_proportional: sample.is_proportional,
            is_balanced: sample.is_balanced,
            is_shuffled: sample.is_shuffled,
            design_column: sample.design_column.clone(),
            added_column: sample.added_column.clone(),
        })
    }

    pub fn sample(self, ctx: &TaskContext, codec: &dyn LogicalExtensionCodec) -> Result<Sample> {
        let expr = |node: &LogicalExprNode| -> Result<_> { Ok(parse_expr(node, ctx, codec)?) };
        let [seed, weight, unit, row_id, cost] =
            [&self.seed, &self.weight, &self.unit, &self.row_id, &self.cost]
                .map(|option| option.as_ref().map(expr).transpose());
        Ok(Sample {
            method: *METHODS.get(self.method as usize).ok_or_else(|| damaged("unknown method"))?,
            quantity: expr(&self.quantity)?,
            seed: seed?,
            weight: weight?,
            unit: unit?,
            row_id: row_id?,
            cost: cost?,
            strata: self.strata.iter().map(expr).collect::<Result<_>>()?,
            with_replacement: self.with_replacement,
            is_proportional: self.is_proportional,
            is_balanced: self.is_balanced,
            is_shuffled: self.is_shuffled,
            design_column: self.design_column,
            added_column: self.added_column,
        })
    }
}
