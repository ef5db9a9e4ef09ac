//! Samples and estimates of an endless, ordered stream of record batches, in bounded memory.
//!
//! ```
//! use std::sync::Arc;
//! use datafusion::arrow::array::{Int64Array, RecordBatch};
//! use datafusion_sampling::stream::{Scope, StreamSampler};
//!
//! # fn main() -> datafusion::common::Result<()> {
//! let ids = Arc::new(Int64Array::from_iter_values(0..10_000));
//! let batch = RecordBatch::try_from_iter([("id", ids as _)])?;
//! let mut sampler = StreamSampler::builder(batch.schema(), 5, Scope::last_rows(1_000)).build()?;
//! sampler.push(&batch)?;
//! assert_eq!(sampler.sample()?.num_rows(), 5);
//! # Ok(())
//! # }
//! ```

mod clock;
mod estimator;
mod formula;
mod repeats;
mod sampler;
mod scope;
mod snapshot;

pub use estimator::{Estimate, WindowEstimator, WindowEstimatorBuilder};
pub use formula::Statistic;
pub use sampler::StreamSampler;
pub use scope::{Scope, StreamSamplerBuilder};
