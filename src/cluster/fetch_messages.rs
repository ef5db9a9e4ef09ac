//! A fetch as a message. Every node runs one release, so its fields may change in the next.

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

use super::file_options::FileOptions;
use super::manifest_messages::ManifestMessage;
use crate::choose::distinct::DistinctCall;
use crate::choose::priority::Search;
use crate::choose::ranking::Ranking;
use crate::choose::recent::Recent;
use crate::choose::unit::Units;
use crate::choose::{Chooser, Uniform};
use crate::operators::fetch::Fetch;
use crate::sampler::row_numbers::Coin;
use crate::table::files::{WholeFiles, scans_in};
use crate::table::memory::Memory;
use crate::table::parquet::Parquet;
use crate::table::{Access, Block, Columns, Cost, Format, RowExpr, Table};

pub fn damaged(cause: impl std::fmt::Display) -> DataFusionError {
    exec_datafusion_err!(
        "a sample in the plan cannot be read, so check that every node runs the same release: {cause}"
    )
}

/// A [`Coin`] on its way to an executor.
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
    fragment: u64,
    #[prost(uint64, tag = "2")]
    index: u64,
    #[prost(uint64, tag = "3")]
    first_row: u64,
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

pub fn to_numbers(indices: &[usize]) -> Vec<u64> {
    indices.iter().map(|index| *index as u64).collect()
}

pub fn to_indices(numbers: Vec<u64>) -> Vec<usize> {
    numbers.into_iter().map(|number| number as usize).collect()
}

impl From<&Columns> for ColumnsMessage {
    fn from(columns: &Columns) -> Self {
        Self { indices: to_numbers(&columns.indices), cost: columns.cost }
    }
}

impl From<ColumnsMessage> for Columns {
    fn from(message: ColumnsMessage) -> Self {
        Self { indices: to_indices(message.indices), cost: message.cost }
    }
}

/// A sample of `keep` rows or values. Each chooser uses the fields that it needs.
#[derive(Clone, PartialEq, Message)]
struct CallMessage {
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
    #[prost(double, optional, tag = "9")]
    budget: Option<f64>,
    #[prost(message, repeated, tag = "10")]
    cost: Vec<PhysicalExprNode>,
}

/// What a chooser reads to decide. Each chooser uses the fields that it needs.
#[derive(Clone, PartialEq, Message)]
struct DecidingMessage {
    #[prost(message, required, tag = "1")]
    columns: ColumnsMessage,
    #[prost(message, repeated, tag = "2")]
    filters: Vec<PhysicalExprNode>,
    #[prost(message, repeated, tag = "3")]
    calls: Vec<CallMessage>,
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
enum ChooserMessage {
    #[prost(message, tag = "10")]
    Coin(CoinMessage),
    #[prost(message, tag = "11")]
    Uniform(CallMessage),
    #[prost(message, tag = "12")]
    Listed(()),
    #[prost(message, tag = "13")]
    Priority(DecidingMessage),
    #[prost(message, tag = "14")]
    Recent(DecidingMessage),
    #[prost(message, tag = "15")]
    Unit(DecidingMessage),
    #[prost(message, tag = "16")]
    Distinct(DecidingMessage),
}

/// A [`Fetch`] on its way to an executor.
#[derive(Clone, PartialEq, Message)]
pub struct FetchMessage {
    #[prost(bytes = "bytes", tag = "1")]
    scan: bytes::Bytes,
    #[prost(message, repeated, tag = "30")]
    file_options: Vec<FileOptions>,
    #[prost(message, repeated, tag = "2")]
    blocks: Vec<BlockMessage>,
    #[prost(enumeration = "Access", tag = "3")]
    access: i32,
    #[prost(message, repeated, tag = "4")]
    pruning: Vec<PhysicalExprNode>,
    #[prost(message, required, tag = "5")]
    read: ColumnsMessage,
    #[prost(uint64, repeated, tag = "6")]
    output: Vec<u64>,
    #[prost(uint64, repeated, tag = "7")]
    shards: Vec<u64>,
    #[prost(bool, tag = "8")]
    skips: bool,
    #[prost(uint64, repeated, tag = "9")]
    bounded: Vec<u64>,
    #[prost(bool, tag = "17")]
    is_parquet: bool,
    #[prost(message, optional, tag = "18")]
    manifest: Option<ManifestMessage>,
    /// `None` chooses every row.
    #[prost(oneof = "ChooserMessage", tags = "10, 11, 12, 13, 14, 15, 16")]
    chooser: Option<ChooserMessage>,
}

fn call(keep: usize, seed: u64) -> CallMessage {
    CallMessage { keep: keep as u64, seed, ..Default::default() }
}

/// Writes a [`FetchMessage`], with the codec for its expressions.
pub struct Encoder<'a>(pub &'a dyn PhysicalExtensionCodec);

impl Encoder<'_> {
    fn exprs<'e>(
        &self,
        exprs: impl IntoIterator<Item = &'e RowExpr>,
    ) -> Result<Vec<PhysicalExprNode>> {
        exprs.into_iter().map(|expr| serialize_physical_expr(expr, self.0)).collect()
    }

    fn ranking(&self, ranking: &Ranking) -> Result<CallMessage> {
        Ok(CallMessage {
            conditions: self.exprs(&ranking.conditions)?,
            weight: self.exprs(&ranking.weight)?,
            row_id: self.exprs(&ranking.row_id)?,
            heaviest: ranking.heaviest.clone(),
            budget: ranking.budget.as_ref().map(|(budget, _)| *budget),
            cost: self.exprs(ranking.budget.as_ref().map(|(_, cost)| cost))?,
            ..call(ranking.keep, ranking.seed)
        })
    }

    fn chooser(&self, chooser: &Chooser) -> Result<Option<ChooserMessage>> {
        let deciding =
            |columns: &Columns, filters: &[RowExpr], value: Option<&RowExpr>| -> Result<_> {
                Ok(DecidingMessage {
                    columns: columns.into(),
                    filters: self.exprs(filters)?,
                    value: self.exprs(value)?,
                    ..Default::default()
                })
            };
        Ok(Some(match chooser {
            Chooser::All => return Ok(None),
            Chooser::Coin(coin) => ChooserMessage::Coin((*coin).into()),
            &Chooser::Uniform(Uniform { rows, size, with_replacement, seed }) => {
                ChooserMessage::Uniform(CallMessage { rows, with_replacement, ..call(size, seed) })
            }
            Chooser::Listed => ChooserMessage::Listed(()),
            Chooser::Priority(search) => ChooserMessage::Priority(DecidingMessage {
                calls: search
                    .rankings
                    .iter()
                    .map(|ranking| self.ranking(ranking))
                    .collect::<Result<_>>()?,
                ..deciding(&search.deciding, &search.filters, None)?
            }),
            Chooser::Recent(recent) => ChooserMessage::Recent(DecidingMessage {
                ticks: recent.ticks.to_le_bytes().into(),
                latest: recent.latest.clone(),
                ..deciding(&recent.deciding, &recent.filters, Some(&recent.time))?
            }),
            Chooser::Unit(units) => ChooserMessage::Unit(DecidingMessage {
                seed: units.seed,
                ..deciding(&units.deciding, &[], Some(&units.unit))?
            }),
            Chooser::Distinct(calls) => ChooserMessage::Distinct(DecidingMessage {
                calls: calls.iter().map(|distinct| call(distinct.keep, distinct.seed)).collect(),
                ..Default::default()
            }),
        }))
    }

    pub fn fetch(&self, fetch: &Fetch) -> Result<FetchMessage> {
        let block = |&Block { fragment, index, first_row, rows }| BlockMessage {
            fragment: fragment as u64,
            index: index as u64,
            first_row,
            rows,
        };
        let table = &fetch.table;
        Ok(FetchMessage {
            scan: physical_plan_to_bytes_with_extension_codec(Arc::clone(&table.scan), self.0)?,
            file_options: FileOptions::of([&table.scan])?,
            blocks: table.blocks.iter().map(block).collect(),
            access: table.access.into(),
            is_parquet: table.format.can_skip(),
            manifest: ManifestMessage::of(table)?,
            pruning: self.exprs(&table.pruning)?,
            bounded: to_numbers(&table.bounded),
            read: (&fetch.read).into(),
            output: to_numbers(&fetch.output),
            shards: fetch.shards.clone(),
            skips: fetch.skips,
            chooser: self.chooser(&fetch.chooser)?,
        })
    }
}

/// Reads a [`FetchMessage`], whose expressions are over the columns of `table`.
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

    fn ranking(&self, message: CallMessage) -> Result<Ranking> {
        Ok(Ranking {
            keep: message.keep as usize,
            seed: message.seed,
            conditions: self.exprs(&message.conditions)?,
            weight: self.exprs(&message.weight)?.pop(),
            row_id: self.exprs(&message.row_id)?.pop(),
            budget: message.budget.zip(self.exprs(&message.cost)?.pop()),
            heaviest: message.heaviest,
        })
    }

    fn chooser(&self, message: ChooserMessage) -> Result<Chooser> {
        Ok(match message {
            ChooserMessage::Coin(coin) => Chooser::Coin(coin.into()),
            ChooserMessage::Uniform(CallMessage { rows, keep, with_replacement, seed, .. }) => {
                Chooser::Uniform(Uniform { rows, size: keep as usize, with_replacement, seed })
            }
            ChooserMessage::Listed(()) => Chooser::Listed,
            ChooserMessage::Priority(message) => Chooser::Priority(Arc::new(Search {
                deciding: message.columns.into(),
                filters: self.exprs(&message.filters)?,
                rankings: message
                    .calls
                    .into_iter()
                    .map(|call| self.ranking(call))
                    .collect::<Result<_>>()?,
            })),
            ChooserMessage::Recent(message) => Chooser::Recent(Arc::new(Recent {
                time: self.value(&message)?,
                filters: self.exprs(&message.filters)?,
                ticks: i128::from_le_bytes(message.ticks[..].try_into().map_err(damaged)?),
                deciding: message.columns.into(),
                latest: message.latest,
            })),
            ChooserMessage::Unit(message) => Chooser::Unit(Arc::new(Units {
                unit: self.value(&message)?,
                seed: message.seed,
                deciding: message.columns.into(),
            })),
            ChooserMessage::Distinct(message) => Chooser::Distinct(
                message
                    .calls
                    .iter()
                    .map(|call| DistinctCall { seed: call.seed, keep: call.keep as usize })
                    .collect(),
            ),
        })
    }

    pub fn fetch(
        codec: &'a dyn PhysicalExtensionCodec,
        ctx: &'a TaskContext,
        message: FetchMessage,
    ) -> Result<Fetch> {
        let scan = physical_plan_from_bytes_with_extension_codec(&message.scan, ctx, codec)?;
        let scan = FileOptions::restore(message.file_options, vec![scan])?.remove(0);
        let decoder = Self { codec, ctx, table: scan.schema() };
        let block = |BlockMessage { fragment, index, first_row, rows }| Block {
            fragment: fragment as usize,
            index: index as usize,
            first_row,
            rows,
        };
        let (format, scan): (Arc<dyn Format>, _) = match message.manifest {
            Some(manifest) => manifest.format_and_scan(&scan)?,
            None if message.is_parquet => (Arc::new(Parquet::default()), scan),
            None if scans_in(&scan).is_some_and(|all| !all.is_empty()) => {
                (Arc::new(WholeFiles), scan)
            }
            None => (Arc::new(Memory), scan),
        };
        Ok(Fetch {
            table: Arc::new(Table {
                format,
                scan,
                blocks: message.blocks.into_iter().map(block).collect(),
                access: message.access.try_into().map_err(damaged)?,
                pruning: decoder.exprs(&message.pruning)?.pop(),
                bounded: to_indices(message.bounded),
            }),
            chooser: message.chooser.map_or(Ok(Chooser::All), |own| decoder.chooser(own))?,
            read: message.read.into(),
            output: to_indices(message.output),
            shards: message.shards,
            skips: message.skips,
            is_alone: false,
        })
    }
}
