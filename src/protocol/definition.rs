//! What sites and their coordinator agree to track.

use datafusion::arrow::datatypes::SchemaRef;

use crate::columns::times::TimeWindow;

/// The sample or statistic that a [`Protocol`] tracks, with its columns still given by name.
#[derive(Clone, Debug)]
pub(super) enum Question {
    Distinct { size: usize },
    DistinctWindow { size: usize, window: TimeWindow },
    Uniform { size: usize },
    Weighted { size: usize, weight: String },
    HeavyHitters { weight: String, accuracy: Accuracy },
    TotalWeight { weight: String, accuracy: Accuracy },
    OrCount { position: String, bits: String, accuracy: Accuracy },
}

/// A relative error, and the chance of exceeding it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Accuracy {
    pub epsilon: f64,
    pub delta: f64,
}

/// A description of what to track, over batches of one schema. Every site and the coordinator need
/// an equal one.
///
/// It is checked when a [`Site`](super::Site) or a [`Coordinator`](super::Coordinator) is made.
///
/// ```
/// # use std::sync::Arc;
/// # use datafusion::arrow::array::{Int64Array, RecordBatch};
/// # use datafusion_sampling::live::{Coordinator, Protocol, Site};
/// # fn main() -> datafusion::common::Result<()> {
/// let values = Arc::new(Int64Array::from_iter_values(0..1_000));
/// let batch = RecordBatch::try_from_iter([("id", values as _)])?;
/// let protocol = Protocol::uniform(batch.schema(), 5).row_id(["id"]).seed(7);
/// let mut coordinator = Coordinator::new(&protocol)?;
/// let mut site = Site::new(&protocol, "web-1")?;
/// site.push(&batch)?;
///
/// // Carry the messages, as a transport would.
/// while let Some(message) = site.poll()? {
///     coordinator.receive(0, &message)?;
///     if let Some(reply) = coordinator.poll(0) {
///         site.receive(&reply)?;
///     }
/// }
/// assert_eq!(coordinator.answer()?.num_rows(), 5);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Protocol {
    pub(super) schema: SchemaRef,
    pub(super) question: Question,
    pub(super) columns: Option<Vec<String>>,
    pub(super) row_id: Vec<String>,
    pub(super) seed: Option<u64>,
    pub(super) with_replacement: bool,
    pub(super) sites: usize,
}

fn names(columns: impl IntoIterator<Item = impl Into<String>>) -> Vec<String> {
    columns.into_iter().map(Into::into).collect()
}

impl Protocol {
    fn new(schema: SchemaRef, question: Question) -> Self {
        Self {
            schema,
            question,
            columns: None,
            row_id: vec![],
            seed: None,
            with_replacement: false,
            sites: 1,
        }
    }

    /// What `distinct_sample` gives. The coordinator answers each report with its threshold.
    pub fn distinct(schema: SchemaRef, size: usize) -> Self {
        Self::new(schema, Question::Distinct { size })
    }

    /// What `distinct_window_sample` gives. The window ends at the latest time that any site has
    /// seen, and thresholds expire with the rows that set them.
    pub fn distinct_window(schema: SchemaRef, size: usize, window: TimeWindow) -> Self {
        Self::new(schema, Question::DistinctWindow { size, window })
    }

    /// What `uniform_sample` gives: the weighted protocol with every weight 1.
    pub fn uniform(schema: SchemaRef, size: usize) -> Self {
        Self::new(schema, Question::Uniform { size })
    }

    /// What `weighted_sample` gives, by level sets and epochs.
    pub fn weighted(schema: SchemaRef, size: usize, weight: impl Into<String>) -> Self {
        Self::new(schema, Question::Weighted { size, weight: weight.into() })
    }

    /// Up to `2 / epsilon` rows, heaviest first. With probability `1 - delta` they include every
    /// row that weighs at least `epsilon` times what is left without the `1 / epsilon` heaviest.
    pub fn heavy_hitters(
        schema: SchemaRef,
        weight: impl Into<String>,
        epsilon: f64,
        delta: f64,
    ) -> Self {
        Self::new(
            schema,
            Question::HeavyHitters { weight: weight.into(), accuracy: Accuracy { epsilon, delta } },
        )
    }

    /// The sum of the weights (L1), within a factor `1 ± epsilon` with probability `1 - delta`.
    pub fn total_weight(
        schema: SchemaRef,
        weight: impl Into<String>,
        epsilon: f64,
        delta: f64,
    ) -> Self {
        Self::new(
            schema,
            Question::TotalWeight { weight: weight.into(), accuracy: Accuracy { epsilon, delta } },
        )
    }

    /// What `approx_or_count` gives. Sites stay silent until the coordinator collects.
    pub fn or_count(
        schema: SchemaRef,
        position: impl Into<String>,
        bits: impl Into<String>,
        epsilon: f64,
        delta: f64,
    ) -> Self {
        let accuracy = Accuracy { epsilon, delta };
        Self::new(
            schema,
            Question::OrCount { position: position.into(), bits: bits.into(), accuracy },
        )
    }

    /// The columns that make the sampled value: by default all, less a window's time column.
    ///
    /// One column is SQL's `value`, so its NULLs are skipped. Several are the tuple `(a, b, ...)`.
    pub fn columns(self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { columns: Some(names(columns)), ..self }
    }

    /// The columns that identify a row, as SQL's `row_id` does. Without them, draws are fresh.
    pub fn row_id(self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { row_id: names(columns), ..self }
    }

    /// SQL's `seed`, 0 by default. Uniform and weighted draws take one only with [`Self::row_id`].
    pub fn seed(self, seed: u64) -> Self {
        Self { seed: Some(seed), ..self }
    }

    /// Makes a sample's draws independent. It costs no more messages.
    pub fn with_replacement(self, with_replacement: bool) -> Self {
        Self { with_replacement, ..self }
    }

    /// About how many sites there are. It tunes the weighted protocols' traffic, never their
    /// answer.
    pub fn sites(self, sites: usize) -> Self {
        Self { sites, ..self }
    }
}
