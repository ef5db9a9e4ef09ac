//! The statistics that can be estimated from a sampled row and what followed it.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::{Result, exec_err, plan_err};
use rand::RngExt;

use crate::columns::batches::find_column;
use crate::columns::hash::hash_column;
use crate::columns::numbers::integer_bits;
use crate::sampler::random::Generator;

/// A statistic that a [`WindowEstimator`](super::WindowEstimator) can estimate. `docs/streams.md`
/// gives the accuracy of each.
///
/// ```
/// # use std::sync::Arc;
/// # use datafusion::arrow::array::{Int64Array, RecordBatch};
/// # use datafusion_sampling::stream::{Statistic, WindowEstimator};
/// # fn main() -> datafusion::common::Result<()> {
/// let values = Arc::new(Int64Array::from_iter_values((0..800).map(|row| row % 8)));
/// let batch = RecordBatch::try_from_iter([("page", values as _)])?;
/// let entropy = Statistic::entropy("page");
/// let mut estimator = WindowEstimator::builder(batch.schema(), entropy, 800).build()?;
/// estimator.push(&batch)?;
///
/// // Eight equally frequent values have an entropy of three bits.
/// assert!((estimator.estimate().value - 3.0).abs() < 0.2);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Statistic {
    pub(super) formula: Formula,
    columns: Vec<String>,
}

/// The formula of a [`Statistic`], without its columns.
#[derive(Clone, Copy, Debug)]
pub(super) enum Formula {
    Moment(f64),
    Entropy,
    EntropyNorm,
    Triangles { vertices: u64 },
}

impl Statistic {
    /// The sum over the column's values of `frequency ^ order`, for a positive `order`.
    pub fn frequency_moment(column: impl Into<String>, order: f64) -> Self {
        Self { formula: Formula::Moment(order), columns: vec![column.into()] }
    }

    /// The Shannon entropy of the column's values, in bits.
    pub fn entropy(column: impl Into<String>) -> Self {
        Self { formula: Formula::Entropy, columns: vec![column.into()] }
    }

    /// The sum over the column's values of `frequency * log2(frequency)`.
    pub fn entropy_norm(column: impl Into<String>) -> Self {
        Self { formula: Formula::EntropyNorm, columns: vec![column.into()] }
    }

    /// The triangles of an undirected graph. Each row is an edge between two integers below
    /// `vertices`, and no edge may occur twice in a window.
    pub fn triangles(from: impl Into<String>, to: impl Into<String>, vertices: u32) -> Self {
        Self {
            formula: Formula::Triangles { vertices: vertices.into() },
            columns: vec![from.into(), to.into()],
        }
    }

    pub(super) fn columns_in(&self, schema: &Schema) -> Result<Vec<usize>> {
        let find = |name: &String| match self.formula {
            Formula::Moment(order) if !(order > 0.0 && order.is_finite()) => {
                plan_err!("the moment's order is {order}, but must be positive and finite")
            }
            Formula::Triangles { vertices: few @ 0..3 } => {
                plan_err!("vertices is {few}, but must be at least 3")
            }
            Formula::Triangles { .. } => {
                find_column(schema, "vertex", name, DataType::is_integer, "an integer")
            }
            _ => find_column(schema, "value", name, |_| true, "any"),
        };
        self.columns.iter().map(find).collect()
    }

    /// What a snapshot must agree on.
    pub(super) fn describe(&self) -> String {
        let columns = self.columns.join(", ");
        match self.formula {
            Formula::Moment(order) => format!("frequency_moment({columns}, {order})"),
            Formula::Entropy => format!("entropy({columns})"),
            Formula::EntropyNorm => format!("entropy_norm({columns})"),
            Formula::Triangles { vertices } => format!("triangles({columns}, {vertices})"),
        }
    }
}

fn edge(a: u64, b: u64) -> u64 {
    a.min(b) << 32 | a.max(b)
}

impl Formula {
    /// Each row's value or edge, as one number.
    pub fn keys(self, batch: &RecordBatch, columns: &[usize]) -> Result<Vec<u64>> {
        let Self::Triangles { vertices } = self else {
            return hash_column(batch.column(columns[0]), 0);
        };
        let [from, to] = [0, 1].map(|end| integer_bits(batch.column(columns[end])));
        let key = |(a, b): (&u64, &u64)| match a != b && *a.max(b) < vertices {
            true => Ok(edge(*a, *b)),
            false => exec_err!(
                "the edge is ({}, {}), but must join two different vertices from 0 to {}",
                *a as i64,
                *b as i64,
                vertices - 1
            ),
        };
        from?.0.iter().zip(&to?.0).map(key).collect()
    }

    /// The keys that a sampled row waits for: its own, or the two edges that would close a
    /// triangle.
    pub fn awaited(self, key: u64, generator: &mut Generator) -> [u64; 2] {
        let Self::Triangles { vertices } = self else { return [key; 2] };
        let (low, high) = (key >> 32, key & u64::from(u32::MAX));
        let mut third = generator.random_range(0..vertices - 2);
        third += u64::from(third >= low);
        third += u64::from(third >= high);
        [edge(low, third), edge(high, third)]
    }

    /// One copy's unbiased estimate, from how often its keys have come in a window of `rows`.
    pub fn of_copy(self, [count, other]: [f64; 2], rows: f64) -> f64 {
        let last_step =
            |of: &dyn Fn(f64) -> f64| of(count) - if count > 1.0 { of(count - 1.0) } else { 0.0 };
        match self {
            Self::Moment(order) => rows * last_step(&|count| count.powf(order)),
            Self::Entropy => last_step(&|count| count * (rows / count).log2()),
            Self::EntropyNorm => rows * last_step(&|count| count * count.log2()),
            Self::Triangles { vertices } if count > 0.0 && other > 0.0 => {
                rows * (vertices - 2) as f64
            }
            Self::Triangles { .. } => 0.0,
        }
    }
}
