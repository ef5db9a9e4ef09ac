//! Statistics of the last `n` rows, from sampled rows and what followed them.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{Result, exec_err, plan_err};
use hashbrown::HashMap;
use rand::RngExt;

use super::scope::check_window;
use crate::columns::batches::{check_batch, find_column, without_nulls};
use crate::columns::hash::hash_column;
use crate::columns::numbers::integer_bits;
use crate::sampler::random::{Generator, derive, entropy, generator};
use crate::sampler::stream::StreamAlgorithm;
use crate::sampler::stream::last_rows::LastRows;
use crate::sketch::spec::check_size;

/// What a [`WindowEstimator`] estimates. `docs/streams.md` gives the accuracy of each.
#[derive(Clone, Debug)]
pub struct Statistic {
    formula: Formula,
    columns: Vec<String>,
}

#[derive(Clone, Copy, Debug)]
enum Formula {
    Moment(f64),
    Entropy,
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

    /// The triangles of an undirected graph. Each row is an edge between two integers below
    /// `vertices`, and no edge may occur twice in a window.
    pub fn triangles(from: impl Into<String>, to: impl Into<String>, vertices: u32) -> Self {
        Self {
            formula: Formula::Triangles { vertices: vertices.into() },
            columns: vec![from.into(), to.into()],
        }
    }
}

/// A statistic of the current window.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// The median of the groups' means.
    pub value: f64,
    /// The standard error of the mean of all copies, judged from their spread.
    pub standard_error: f64,
    /// The rows in the window.
    pub rows: u64,
}

/// Made by [`WindowEstimator::builder`].
#[derive(Clone, Debug)]
#[must_use]
pub struct WindowEstimatorBuilder {
    schema: SchemaRef,
    statistic: Statistic,
    window: u64,
    copies: usize,
    groups: usize,
    seed: Option<u64>,
}

impl WindowEstimatorBuilder {
    /// The number of sampled rows, 10,000 by default. Four times as many halve the error.
    pub fn copies(self, copies: usize) -> Self {
        Self { copies, ..self }
    }

    /// The number of means to take the median of, 5 by default. With 1 the estimate is unbiased.
    pub fn groups(self, groups: usize) -> Self {
        Self { groups, ..self }
    }

    /// The same batches then give the same estimates.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed: Some(seed), ..self }
    }

    /// # Errors
    /// If a column is missing or has the wrong type, or a number is out of range.
    pub fn build(self) -> Result<WindowEstimator> {
        let Self {
            schema,
            statistic: Statistic { formula, columns },
            window,
            copies,
            groups,
            seed,
        } = self;
        check_size("copies", copies)?;
        if groups % 2 == 0 || groups > copies {
            return plan_err!(
                "groups is {groups}, but must be odd and at most the {copies} copies"
            );
        }
        let find = |name: &String| match formula {
            Formula::Moment(order) if !(order > 0.0 && order.is_finite()) => {
                plan_err!("the moment's order is {order}, but must be positive and finite")
            }
            Formula::Triangles { vertices: few @ 0..3 } => {
                plan_err!("vertices is {few}, but must be at least 3")
            }
            Formula::Triangles { .. } => {
                find_column(&schema, "vertex", name, DataType::is_integer, "an integer")
            }
            _ => find_column(&schema, "value", name, |_| true, "any"),
        };
        let seed = seed.unwrap_or_else(entropy);
        Ok(WindowEstimator {
            columns: columns.iter().map(find).collect::<Result<_>>()?,
            sampler: LastRows::new(copies, check_window(window)?, true, derive(seed, 0)),
            generator: generator(derive(seed, 1)),
            schema,
            formula,
            copies,
            groups,
            seen: 0,
            watches: vec![],
            counts: HashMap::new(),
        })
    }
}

/// The keys that a sampled row waits for, each with its count when the row arrived. They are the
/// row's own value, or the two edges that would close a triangle.
type Watch = [(u64, u64); 2];

/// Estimates a [`Statistic`] of the last `n` rows, in memory that does not depend on `n`.
///
/// Rows with a NULL in a column that the statistic reads are skipped.
#[derive(Debug)]
pub struct WindowEstimator {
    schema: SchemaRef,
    formula: Formula,
    columns: Vec<usize>,
    copies: usize,
    groups: usize,
    seen: u64,
    /// A held row's slot is its index in `watches`.
    sampler: LastRows,
    watches: Vec<Watch>,
    /// Running counts of the watched keys.
    counts: HashMap<u64, u64>,
    generator: Generator,
}

fn edge(a: u64, b: u64) -> u64 {
    a.min(b) << 32 | a.max(b)
}

impl WindowEstimator {
    /// Starts to describe an estimator over the last `window` rows.
    pub fn builder(schema: SchemaRef, statistic: Statistic, window: u64) -> WindowEstimatorBuilder {
        WindowEstimatorBuilder { schema, statistic, window, copies: 10_000, groups: 5, seed: None }
    }

    fn keys(&self, batch: &RecordBatch) -> Result<Vec<u64>> {
        let Formula::Triangles { vertices } = self.formula else {
            return hash_column(batch.column(self.columns[0]), 0);
        };
        let [from, to] = [0, 1].map(|end| integer_bits(batch.column(self.columns[end])));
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

    fn watch(&mut self, key: u64) -> Watch {
        let mut keys = [key; 2];
        if let Formula::Triangles { vertices } = self.formula {
            let (low, high) = (key >> 32, key & u64::from(u32::MAX));
            let mut third = self.generator.random_range(0..vertices - 2);
            third += u64::from(third >= low);
            third += u64::from(third >= high);
            keys = [edge(low, third), edge(high, third)];
        }
        keys.map(|key| (key, *self.counts.entry(key).or_default()))
    }

    /// Takes the stream's next rows, with one table lookup for each.
    ///
    /// # Errors
    /// If the batch has other columns, or an edge is not valid. The estimator is then as it was.
    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        check_batch(&self.schema, batch)?;
        let keys = self.keys(&without_nulls(batch, &self.columns)?)?;
        self.sampler.push(keys.len() as u64, &[]);
        let mut sampled = vec![];
        self.sampler.for_each_new(&mut |row| {
            row.slot = self.watches.len() as u64;
            sampled.push(((row.index - self.seen) as usize, self.watches.len()));
            self.watches.push(Watch::default());
        });
        self.seen += keys.len() as u64;
        sampled.sort_unstable_by_key(|&entry| std::cmp::Reverse(entry));
        for (row, key) in keys.into_iter().enumerate() {
            while let Some((_, slot)) = sampled.pop_if(|(sampled, _)| *sampled == row) {
                self.watches[slot] = self.watch(key);
            }
            if let Some(count) = self.counts.get_mut(&key) {
                *count += 1;
            }
        }
        if self.watches.len() > 2 * self.sampler.held() {
            self.forget_unwatched();
        }
        Ok(())
    }

    fn forget_unwatched(&mut self) {
        let (old, counts) = (std::mem::take(&mut self.watches), std::mem::take(&mut self.counts));
        self.sampler.for_each_held(&mut |row| {
            let watch = old[std::mem::replace(&mut row.slot, self.watches.len() as u64) as usize];
            self.counts.extend(watch.map(|(key, _)| (key, counts[&key])));
            self.watches.push(watch);
        });
    }

    /// One copy's unbiased estimate.
    fn of_copy(&self, copy: usize, rows: f64) -> f64 {
        let Some(row) = self.sampler.draw(copy) else { return 0.0 };
        let [count, other] = self.watches[row.slot as usize]
            .map(|(key, before)| (self.counts[&key] - before) as f64);
        let information =
            |count: f64| if count > 0.0 { count * (rows / count).log2() } else { 0.0 };
        match self.formula {
            Formula::Moment(order) => rows * (count.powf(order) - (count - 1.0).powf(order)),
            Formula::Entropy => information(count) - information(count - 1.0),
            Formula::Triangles { vertices } if count > 0.0 && other > 0.0 => {
                rows * (vertices - 2) as f64
            }
            Formula::Triangles { .. } => 0.0,
        }
    }

    /// The current estimate, in time proportional to the copies. It is 0 before the first row.
    pub fn estimate(&self) -> Estimate {
        let rows = self.sampler.rows_in_window();
        let copies: Vec<f64> =
            (0..self.copies).map(|copy| self.of_copy(copy, rows as f64)).collect();
        let mean = |values: &[f64]| values.iter().sum::<f64>() / values.len() as f64;
        let group = |group: usize| {
            mean(
                &copies[group * self.copies / self.groups..(group + 1) * self.copies / self.groups],
            )
        };
        let mut means: Vec<f64> = (0..self.groups).map(group).collect();
        means.sort_unstable_by(f64::total_cmp);
        let overall = mean(&copies);
        let squares: f64 = copies.iter().map(|copy| (copy - overall).powi(2)).sum();
        let standard_error = (squares / (self.copies * (self.copies - 1).max(1)) as f64).sqrt();
        Estimate { value: means[self.groups / 2], standard_error, rows }
    }

    pub(crate) fn estimate_batch(&self) -> Result<RecordBatch> {
        let Estimate { value, standard_error, rows } = self.estimate();
        let float = |value: f64| Arc::new(Float64Array::from(vec![value])) as ArrayRef;
        let rows = Arc::new(UInt64Array::from(vec![rows])) as ArrayRef;
        Ok(RecordBatch::try_from_iter([
            ("estimate", float(value)),
            ("standard_error", float(standard_error)),
            ("window_rows", rows),
        ])?)
    }
}
