//! The one integration-test binary, with a module for each topic.

#[cfg(all(feature = "ballista", feature = "cli", unix))]
mod cluster;
mod estimates;
mod estimators;
mod fixtures;
#[cfg(feature = "flight")]
mod flight;
mod frames;
mod generated;
mod hashes;
mod live;
mod memory;
mod network;
mod or_count;
mod parquet_reads;
mod protocols;
mod quotas;
mod remedies;
mod repeatable;
mod rows;
mod searches;
#[cfg(feature = "cli")]
mod shell;
mod sql_logic;
mod states;
mod streams;
mod support;
mod types;
