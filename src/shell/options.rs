//! The command line, which follows `datafusion-cli`'s.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::Parser;
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreMode;
use datafusion_cli::pool_type::PoolType;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::MaxRows;

use super::sizes::parse_bytes;

/// DataFusion's SQL shell, with TABLESAMPLE, sample_rows and sampling aggregates.
#[derive(Debug, Parser)]
#[command(name = "dfsample", version, args_conflicts_with_subcommands = true)]
pub struct Options {
    /// Run these statements, then exit
    #[arg(short, long, num_args = 1.., value_name = "SQL")]
    pub command: Vec<String>,

    /// Run the statements in these files, before any -c, then exit
    #[arg(short, long, num_args = 1..)]
    pub file: Vec<PathBuf>,

    /// Run these files when the prompt starts, in place of ~/.datafusionrc
    #[arg(short, long, num_args = 0.., conflicts_with = "file", value_name = "FILE")]
    pub rc: Option<Vec<PathBuf>>,

    /// Work in this folder
    #[arg(short = 'p', long, value_name = "FOLDER")]
    pub data_path: Option<PathBuf>,

    /// Rows per batch
    #[arg(short, long, value_name = "ROWS")]
    pub batch_size: Option<NonZeroUsize>,

    /// Memory for queries, such as 512m or 10g [default: no limit]
    #[arg(short, long, value_parser = parse_bytes, value_name = "SIZE")]
    pub memory_limit: Option<usize>,

    /// How operators share that memory: greedy or fair
    #[arg(long, default_value_t = PoolType::Greedy, value_name = "TYPE")]
    pub mem_pool_type: PoolType,

    /// How many of the largest memory users to name when memory runs out
    #[arg(long, default_value_t = 3, value_name = "COUNT")]
    pub top_memory_consumers: usize,

    /// Disk space for spilling, such as 10g [default: 100g]
    #[arg(short, long, value_parser = parse_bytes, value_name = "SIZE")]
    pub disk_limit: Option<usize>,

    /// How to print results
    #[arg(long, value_enum, default_value_t = PrintFormat::Automatic)]
    pub format: PrintFormat,

    /// The most rows that a table shows: a number, or inf
    #[arg(long, default_value = "40", value_name = "ROWS")]
    pub maxrows: MaxRows,

    /// Print results only
    #[arg(short, long)]
    pub quiet: bool,

    /// Highlight SQL at the prompt
    #[arg(long)]
    pub color: bool,

    /// Report object store requests: disabled, summary or trace
    #[arg(long, default_value_t = InstrumentedObjectStoreMode::Disabled, value_name = "MODE")]
    pub object_store_profiling: InstrumentedObjectStoreMode,

    /// Run queries on the Ballista cluster with this scheduler
    #[cfg(feature = "ballista")]
    #[arg(long, value_name = "df://HOST:PORT")]
    pub remote: Option<String>,

    #[cfg(feature = "ballista")]
    #[command(subcommand)]
    pub server: Option<super::servers::ServerCommand>,
}
