//! The one integration-test binary, with a module for each topic.

#[cfg(all(feature = "ballista", feature = "cli", unix))]
mod cluster;
#[cfg(all(feature = "ballista", feature = "cli", unix))]
mod cluster_faults;
#[cfg(all(feature = "ballista", feature = "cli", unix))]
mod cluster_files;
#[cfg(all(feature = "ballista", feature = "cli", unix))]
mod cluster_stages;
#[cfg(all(feature = "ballista", feature = "cli", unix))]
mod cluster_stops;
#[cfg(feature = "cli")]
mod copies;
mod damage;
#[cfg(feature = "delta")]
mod delta;
mod design_estimates;
mod designs;
mod estimates;
mod estimators;
mod fixtures;
#[cfg(feature = "flight")]
mod flight;
mod footers;
mod frames;
mod generated;
mod groups;
mod hashes;
#[cfg(feature = "flight")]
mod links;
mod live;
mod many_files;
mod memory;
mod network;
mod or_count;
mod parquet_reads;
#[cfg(feature = "cli")]
mod paths;
mod protocols;
mod providers;
mod quotas;
#[cfg(feature = "cli")]
mod read_csv;
mod remedies;
mod repeatable;
mod rows;
mod searches;
mod service;
mod sessions;
#[cfg(feature = "cli")]
mod shell;
mod shuffles;
mod sparse_reads;
mod sql_logic;
mod states;
mod store;
mod stream_snapshots;
mod streams;
mod support;
#[cfg(feature = "cli")]
mod text_files;
#[cfg(feature = "cli")]
mod text_guesses;
mod types;
