//! A placed scan as a message. Every node runs one release, so its fields may change in the next.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::physical_plan::PhysicalExtensionCodec;
use datafusion_proto::physical_plan::from_proto::parse_physical_expr;
use datafusion_proto::physical_plan::to_proto::serialize_physical_expr;
use datafusion_proto::protobuf::PhysicalExprNode;
use prost::{Message, Oneof};

use crate::parquet::cost::Cost;
use crate::sampler::places::Coin;
use crate::scan::blocks::{Block, Columns, RowExpr, Stored};
use crate::scan::contest::Contest;
use crate::scan::dictionaries::DistinctDraw;
use crate::scan::keys::Units;
use crate::scan::plan::{Pick, PlacedScan, Source};
use crate::scan::recent::Recent;
use crate::scan::search::Search;

pub fn damaged(cause: impl std::fmt::Display) -> DataFusionError {
    exec_datafusion_err!(
        "a sample in the plan cannot be read, so check that every node runs the same release: {cause}"
    )
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct CoinMessage {
    #[prost(double, tag = "1")]
    chance: f64,
    #[prost(uint64, tag = "2")]
    block_rows: u64,
    #[prost(fixed64, tag = "3")]
    seed: u64,
}

impl From<Coin> for CoinMessage {
    fn from(Coin { chance, block_rows, seed }: Coin) -> Self {
        Self { chance, block_rows, seed }
    }
}

impl From<CoinMessage> for Coin {
    fn from(CoinMessage { chance, block_rows, seed }: CoinMessage) -> Self {
        Self { chance, block_rows: block_rows.max(1), seed }
    }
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

#[derive(Clone, PartialEq, Message)]
struct ColumnsMessage {
    #[prost(uint64, repeated, tag = "1")]
    indices: Vec<u64>,
    #[prost(message, required, tag = "2")]
    cost: Cost,
}

impl From<&Columns> for ColumnsMessage {
    fn from(columns: &Columns) -> Self {
        Self {
            indices: columns.indices.iter().map(|index| *index as u64).collect(),
            cost: columns.cost,
        }
    }
}

impl From<ColumnsMessage> for Columns {
    fn from(message: ColumnsMessage) -> Self {
        Self {
            indices: message.indices.into_iter().map(|index| index as usize).collect(),
            cost: message.cost,
        }
    }
}

/// A draw of `keep` rows or values. Each pick uses the fields that it needs.
#[derive(Clone, PartialEq, Message)]
struct DrawMessage {
    #[prost(uint64, tag = "1")]
    keep: u64,
    #[prost(fixed64, tag = "2")]
    seed: u64,
    #[prost(message, repeated, tag = "3")]
    conditions: Vec<PhysicalExprNode>,
    #[prost(message, repeated, tag = "4")]
    weight: Vec<PhysicalExprNode>,
    #[prost(message, repeated, tag = "5")]
    row_id: Vec<PhysicalExprNode>,
    #[prost(double, repeated, tag = "6")]
    heaviest: Vec<f64>,
    #[prost(uint64, tag = "7")]
    rows: u64,
    #[prost(bool, tag = "8")]
    with_replacement: bool,
}

/// What a scan works out before it reads its rows. Each pick uses the fields that it needs.
#[derive(Clone, PartialEq, Message)]
struct DecidingMessage {
    #[prost(message, required, tag = "1")]
    columns: ColumnsMessage,
    #[prost(message, repeated, tag = "2")]
    filters: Vec<PhysicalExprNode>,
    #[prost(message, repeated, tag = "3")]
    draws: Vec<DrawMessage>,
    /// The time, or the unit.
    #[prost(message, repeated, tag = "4")]
    value: Vec<PhysicalExprNode>,
    #[prost(bytes = "vec", tag = "5")]
    ticks: Vec<u8>,
    #[prost(sint64, repeated, tag = "6")]
    latest: Vec<i64>,
    #[prost(fixed64, tag = "7")]
    seed: u64,
}

#[derive(Clone, PartialEq, Oneof)]
enum PickMessage {
    #[prost(message, tag = "10")]
    Coin(CoinMessage),
    #[prost(message, tag = "11")]
    Drawn(DrawMessage),
    #[prost(message, tag = "12")]
    Listed(()),
    #[prost(message, tag = "13")]
    Searched(DecidingMessage),
    #[prost(message, tag = "14")]
    Recent(DecidingMessage),
    #[prost(message, tag = "15")]
    Keyed(DecidingMessage),
    #[prost(message, tag = "16")]
    Distinct(DecidingMessage),
}

#[derive(Clone, PartialEq, Message)]
pub struct ScanMessage {
    #[prost(bytes = "bytes", tag = "1")]
    scan: bytes::Bytes,
    #[prost(message, repeated, tag = "2")]
    blocks: Vec<BlockMessage>,
    #[prost(bool, tag = "3")]
    is_local: bool,
    #[prost(message, repeated, tag = "4")]
    pruning: Vec<PhysicalExprNode>,
    #[prost(message, required, tag = "5")]
    read: ColumnsMessage,
    /// 0 is the place, 1 the probability, and the columns that are read follow.
    #[prost(uint64, repeated, tag = "6")]
    output: Vec<u64>,
    #[prost(uint64, repeated, tag = "7")]
    shares: Vec<u64>,
    #[prost(bool, tag = "8")]
    skips: bool,
    #[prost(uint64, repeated, tag = "9")]
    bounded: Vec<u64>,
    /// `None` picks every row.
    #[prost(oneof = "PickMessage", tags = "10, 11, 12, 13, 14, 15, 16")]
    pick: Option<PickMessage>,
}

fn draw(keep: usize, seed: u64) -> DrawMessage {
    DrawMessage { keep: keep as u64, seed, ..Default::default() }
}

pub struct Encoder<'a>(pub &'a dyn PhysicalExtensionCodec);

impl Encoder<'_> {
    fn exprs<'e>(
        &self,
        exprs: impl IntoIterator<Item = &'e RowExpr>,
    ) -> Result<Vec<PhysicalExprNode>> {
        exprs.into_iter().map(|expr| serialize_physical_expr(expr, self.0)).collect()
    }

    fn contest(&self, contest: &Contest) -> Result<DrawMessage> {
        Ok(DrawMessage {
            conditions: self.exprs(&contest.conditions)?,
            weight: self.exprs(&contest.weight)?,
            row_id: self.exprs(&contest.row_id)?,
            heaviest: contest.heaviest.clone(),
            ..draw(contest.keep, contest.seed)
        })
    }

    fn pick(&self, pick: &Pick) -> Result<Option<PickMessage>> {
        let deciding =
            |columns: &Columns, filters: &[RowExpr], value: Option<&RowExpr>| -> Result<_> {
                Ok(DecidingMessage {
                    columns: columns.into(),
                    filters: self.exprs(filters)?,
                    value: self.exprs(value)?,
                    ..Default::default()
                })
            };
        Ok(Some(match pick {
            Pick::All => return Ok(None),
            Pick::Coin(coin) => PickMessage::Coin((*coin).into()),
            &Pick::Drawn { rows, size, with_replacement, seed } => {
                PickMessage::Drawn(DrawMessage { rows, with_replacement, ..draw(size, seed) })
            }
            Pick::Listed => PickMessage::Listed(()),
            Pick::Searched(search) => PickMessage::Searched(DecidingMessage {
                draws: search
                    .contests
                    .iter()
                    .map(|contest| self.contest(contest))
                    .collect::<Result<_>>()?,
                ..deciding(&search.deciding, &search.filters, None)?
            }),
            Pick::Recent(recent) => PickMessage::Recent(DecidingMessage {
                ticks: recent.ticks.to_le_bytes().into(),
                latest: recent.latest.clone(),
                ..deciding(&recent.deciding, &recent.filters, Some(&recent.time))?
            }),
            Pick::Keyed(units) => PickMessage::Keyed(DecidingMessage {
                seed: units.seed,
                ..deciding(&units.deciding, &[], Some(&units.unit))?
            }),
            Pick::Distinct(draws) => PickMessage::Distinct(DecidingMessage {
                draws: draws.iter().map(|distinct| draw(distinct.keep, distinct.seed)).collect(),
                ..Default::default()
            }),
        }))
    }

    pub fn scan(&self, plan: &PlacedScan) -> Result<ScanMessage> {
        let block = |&Block { part, row_group, first_place, rows }| BlockMessage {
            part: part as u64,
            row_group: row_group.map(|index| index as u64),
            first_place,
            rows,
        };
        let column = |source: &Source| match source {
            Source::Place => 0,
            Source::Probability => 1,
            Source::Read(index) => *index as u64 + 2,
        };
        Ok(ScanMessage {
            scan: physical_plan_to_bytes_with_extension_codec(
                Arc::clone(&plan.stored.scan),
                self.0,
            )?,
            blocks: plan.stored.blocks.iter().map(block).collect(),
            is_local: plan.stored.is_local,
            pruning: self.exprs(&plan.stored.pruning)?,
            read: (&plan.read).into(),
            output: plan.output.iter().map(column).collect(),
            shares: plan.shares.clone(),
            skips: plan.skips,
            bounded: plan.stored.bounded.iter().map(|column| *column as u64).collect(),
            pick: self.pick(&plan.pick)?,
        })
    }
}

pub struct Decoder<'a> {
    codec: &'a dyn PhysicalExtensionCodec,
    ctx: &'a TaskContext,
    table: SchemaRef,
}

impl<'a> Decoder<'a> {
    fn exprs(&self, nodes: &[PhysicalExprNode]) -> Result<Vec<RowExpr>> {
        nodes
            .iter()
            .map(|node| parse_physical_expr(node, self.ctx, &self.table, self.codec))
            .collect()
    }

    fn value(&self, message: &DecidingMessage) -> Result<RowExpr> {
        self.exprs(&message.value)?.pop().ok_or_else(|| damaged("an expression is missing"))
    }

    fn contest(&self, message: DrawMessage) -> Result<Contest> {
        Ok(Contest {
            keep: message.keep as usize,
            seed: message.seed,
            conditions: self.exprs(&message.conditions)?,
            weight: self.exprs(&message.weight)?.pop(),
            row_id: self.exprs(&message.row_id)?.pop(),
            heaviest: message.heaviest,
        })
    }

    fn pick(&self, message: PickMessage) -> Result<Pick> {
        Ok(match message {
            PickMessage::Coin(coin) => Pick::Coin(coin.into()),
            PickMessage::Drawn(DrawMessage { rows, keep, with_replacement, seed, .. }) => {
                Pick::Drawn { rows, size: keep as usize, with_replacement, seed }
            }
            PickMessage::Listed(()) => Pick::Listed,
            PickMessage::Searched(message) => Pick::Searched(Arc::new(Search {
                deciding: message.columns.into(),
                filters: self.exprs(&message.filters)?,
                contests: message
                    .draws
                    .into_iter()
                    .map(|draw| self.contest(draw))
                    .collect::<Result<_>>()?,
            })),
            PickMessage::Recent(message) => Pick::Recent(Arc::new(Recent {
                time: self.value(&message)?,
                filters: self.exprs(&message.filters)?,
                ticks: i128::from_le_bytes(message.ticks[..].try_into().map_err(damaged)?),
                deciding: message.columns.into(),
                latest: message.latest,
            })),
            PickMessage::Keyed(message) => Pick::Keyed(Arc::new(Units {
                unit: self.value(&message)?,
                seed: message.seed,
                deciding: message.columns.into(),
            })),
            PickMessage::Distinct(message) => Pick::Distinct(
                message
                    .draws
                    .iter()
                    .map(|draw| DistinctDraw { seed: draw.seed, keep: draw.keep as usize })
                    .collect(),
            ),
        })
    }

    pub fn scan(
        codec: &'a dyn PhysicalExtensionCodec,
        ctx: &'a TaskContext,
        message: ScanMessage,
        schema: SchemaRef,
    ) -> Result<PlacedScan> {
        let scan = physical_plan_from_bytes_with_extension_codec(&message.scan, ctx, codec)?;
        let decoder = Self { codec, ctx, table: scan.schema() };
        let block = |BlockMessage { part, row_group, first_place, rows }| Block {
            part: part as usize,
            row_group: row_group.map(|index| index as usize),
            first_place,
            rows,
        };
        let column = |number| match number {
            0 => Source::Place,
            1 => Source::Probability,
            read => Source::Read(read as usize - 2),
        };
        Ok(PlacedScan {
            stored: Arc::new(Stored {
                scan,
                blocks: message.blocks.into_iter().map(block).collect(),
                is_local: message.is_local,
                pruning: decoder.exprs(&message.pruning)?.pop(),
                bounded: message.bounded.into_iter().map(|column| column as usize).collect(),
            }),
            pick: message.pick.map_or(Ok(Pick::All), |pick| decoder.pick(pick))?,
            read: message.read.into(),
            output: message.output.into_iter().map(column).collect(),
            schema,
            shares: message.shares,
            skips: message.skips,
            is_alone: false,
        })
    }
}
