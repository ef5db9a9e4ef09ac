//! Carries the options of scans and sinks that DataFusion drops from a serialized physical plan.
//!
//! Without them a gzipped CSV file is read as plain text, and dates are written as empty fields. A
//! codec never sees those nodes, so their options travel with a node above them, in the order of a
//! walk from the top.

use std::sync::Arc;

use datafusion::arrow::csv::{QuoteStyle, WriterBuilder};
use datafusion::common::config::{CsvOptions, TableParquetOptions};
use datafusion::common::file_options::csv_writer::CsvWriterOptions;
use datafusion::common::parsers::{CompressionTypeVariant, CsvQuoteStyle};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::file_format::csv::CsvSink;
use datafusion::datasource::file_format::json::JsonSink;
use datafusion::datasource::file_format::parquet::ParquetSink;
use datafusion::datasource::physical_plan::{
    ArrowSource, CsvSource, FileScanConfig, FileSink, FileSource,
};
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::datasource::source::DataSourceExec;
use datafusion_proto::protobuf::{CsvFormat, ParquetFormat};
use prost::Message;

use super::fetch_messages::damaged;
use crate::operators::node::Plan;
use crate::table::data_source;

/// What would be dropped from one scan or sink. It is the default if nothing would.
#[derive(Clone, PartialEq, Message)]
pub struct FileOptions {
    #[prost(string, tag = "1")]
    compression: String,
    #[prost(uint32, optional, tag = "2")]
    terminator: Option<u32>,
    #[prost(bool, tag = "3")]
    is_arrow_stream: bool,
    /// Only one of over 32 bits.
    #[prost(uint64, optional, tag = "4")]
    limit: Option<u64>,
    /// Only where the scan has no ordering, which would imply it.
    #[prost(bool, tag = "5")]
    preserves_order: bool,
    #[prost(message, optional, tag = "6")]
    csv_writer: Option<CsvFormat>,
    #[prost(uint32, optional, tag = "7")]
    json_compression_level: Option<u32>,
    #[prost(message, repeated, tag = "8")]
    parquet_metadata: Vec<Entry>,
}

#[derive(Clone, PartialEq, Message)]
struct Entry {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, optional, tag = "2")]
    value: Option<String>,
}

fn csv_options(writer: &CsvWriterOptions) -> CsvOptions {
    let own: &WriterBuilder = &writer.writer_options;
    CsvOptions {
        has_header: Some(own.header()),
        delimiter: own.delimiter(),
        quote: own.quote(),
        escape: Some(own.escape()),
        double_quote: Some(own.double_quote()),
        quote_style: match own.quote_style() {
            QuoteStyle::Always => CsvQuoteStyle::Always,
            QuoteStyle::NonNumeric => CsvQuoteStyle::NonNumeric,
            QuoteStyle::Never => CsvQuoteStyle::Never,
            _ => CsvQuoteStyle::Necessary,
        },
        ignore_leading_whitespace: Some(own.ignore_leading_whitespace()),
        ignore_trailing_whitespace: Some(own.ignore_trailing_whitespace()),
        compression: writer.compression,
        compression_level: writer.compression_level,
        date_format: own.date_format().map(Into::into),
        datetime_format: own.datetime_format().map(Into::into),
        timestamp_format: own.timestamp_format().map(Into::into),
        timestamp_tz_format: own.timestamp_tz_format().map(Into::into),
        time_format: own.time_format().map(Into::into),
        null_value: Some(own.null().into()),
        ..CsvOptions::default()
    }
}

/// Fails if more than the metadata would be dropped.
fn check_parquet(options: &TableParquetOptions) -> Result<()> {
    let sent = ParquetFormat { options: Some(options.try_into()?) };
    let received = sent.options.as_ref().map(TableParquetOptions::try_from).transpose()?;
    if received
        != Some(TableParquetOptions { key_value_metadata: Default::default(), ..options.clone() })
    {
        return plan_err!(
            "a cluster cannot write Parquet with these options, since Ballista would drop some of them"
        );
    }
    Ok(())
}

impl FileOptions {
    fn of_scan(scan: &FileScanConfig) -> Self {
        Self {
            compression: scan.file_compression_type.get_variant().to_string(),
            terminator: scan
                .file_source
                .downcast_ref::<CsvSource>()
                .and_then(CsvSource::terminator)
                .map(Into::into),
            is_arrow_stream: scan.file_source.file_type() == "arrow_stream",
            limit: scan.limit.map(|rows| rows as u64).filter(|rows| *rows > u32::MAX.into()),
            preserves_order: scan.preserve_order && scan.output_ordering.is_empty(),
            ..Self::default()
        }
    }

    fn of_sink(sink: &dyn DataSink) -> Result<Self> {
        let mut own = Self::default();
        if let Some(csv) = sink.downcast_ref::<CsvSink>() {
            own.csv_writer =
                Some(CsvFormat { options: Some((&csv_options(csv.writer_options())).try_into()?) });
        } else if let Some(json) = sink.downcast_ref::<JsonSink>() {
            own.json_compression_level = json.writer_options().compression_level;
        } else if let Some(parquet) = sink.downcast_ref::<ParquetSink>() {
            check_parquet(parquet.parquet_options())?;
            let metadata = parquet.parquet_options().key_value_metadata.clone();
            own.parquet_metadata =
                metadata.into_iter().map(|(key, value)| Entry { key, value }).collect();
        }
        Ok(own)
    }

    fn scan(self, mut scan: FileScanConfig) -> Result<Plan> {
        let compression: CompressionTypeVariant = self.compression.parse().map_err(damaged)?;
        scan.file_compression_type = compression.into();
        scan.limit = self.limit.map(|rows| rows as usize).or(scan.limit);
        scan.preserve_order |= self.preserves_order;
        if let Some(csv) = scan.file_source.downcast_ref::<CsvSource>() {
            scan.file_source = Arc::new(csv.with_terminator(self.terminator.map(|own| own as u8)));
        } else if self.is_arrow_stream {
            let source =
                ArrowSource::new_stream_file_source(scan.file_source.table_schema().clone());
            let projected =
                scan.file_source.projection().map(|own| source.try_pushdown_projection(own));
            scan.file_source = projected.transpose()?.flatten().unwrap_or_else(|| Arc::new(source));
        }
        Ok(DataSourceExec::from_data_source(scan))
    }

    fn sink(self, sink: &dyn DataSink) -> Result<Arc<dyn DataSink>> {
        if let Some((csv, sent)) =
            sink.downcast_ref::<CsvSink>().zip(self.csv_writer.and_then(|own| own.options))
        {
            let options = CsvWriterOptions::try_from(&CsvOptions::try_from(&sent)?)?;
            Ok(Arc::new(CsvSink::new(csv.config().clone(), options)))
        } else if let Some(json) = sink.downcast_ref::<JsonSink>() {
            let mut options = json.writer_options().clone();
            options.compression_level = self.json_compression_level;
            Ok(Arc::new(JsonSink::new(json.config().clone(), options)))
        } else if let Some(parquet) = sink.downcast_ref::<ParquetSink>() {
            let mut options = parquet.parquet_options().clone();
            options.key_value_metadata =
                self.parquet_metadata.into_iter().map(|own| (own.key, own.value)).collect();
            Ok(Arc::new(ParquetSink::new(parquet.config().clone(), options)))
        } else {
            Err(damaged("a sink has the options of another"))
        }
    }

    /// The options of each scan and sink in the `plans`, or none if nothing would be dropped.
    pub fn of<'a>(plans: impl IntoIterator<Item = &'a Plan>) -> Result<Vec<Self>> {
        let mut all = vec![];
        for plan in plans {
            plan.apply(|node| {
                all.extend(data_source(node).map(Self::of_scan));
                all.extend(
                    node.downcast_ref::<DataSinkExec>()
                        .map(|own| Self::of_sink(own.sink()))
                        .transpose()?,
                );
                Ok(TreeNodeRecursion::Continue)
            })?;
        }
        Ok(if all.iter().all(|own| *own == Self::default()) { vec![] } else { all })
    }

    /// Gives the received `plans` the options that [`Self::of`] found in those that were sent.
    pub fn restore(all: Vec<Self>, plans: Vec<Plan>) -> Result<Vec<Plan>> {
        if all.is_empty() {
            return Ok(plans);
        }
        let (mut all, differs) =
            (all.into_iter(), || damaged("its scans are not those that were sent"));
        let mut restore = |node: Plan| {
            let (scan, sink) =
                (data_source::<FileScanConfig>(&node), node.downcast_ref::<DataSinkExec>());
            let own = (scan.is_some() || sink.is_some()).then(|| all.next().ok_or_else(differs));
            Ok(match (own.transpose()?.filter(|own| *own != Self::default()), scan, sink) {
                (Some(own), Some(scan), _) => Transformed::yes(own.scan(scan.clone())?),
                (Some(own), _, Some(old)) => {
                    let (input, order) = (Arc::clone(old.input()), old.sort_order().clone());
                    Transformed::yes(Arc::new(DataSinkExec::new(
                        input,
                        own.sink(old.sink())?,
                        order,
                    )) as Plan)
                }
                _ => Transformed::no(node),
            })
        };
        let plans = plans.into_iter().map(|plan| Ok(plan.transform_down(&mut restore)?.data));
        let plans = plans.collect::<Result<_>>()?;
        all.next().map_or(Ok(plans), |_| Err(differs()))
    }
}
