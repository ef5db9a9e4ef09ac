//! The sketches behind `sample_merge`. Each group takes its kind and size from its own states.

use std::cmp::Reverse;

use datafusion::arrow::array::{ArrayRef, BooleanArray};
use datafusion::arrow::compute;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_datafusion_err, exec_err};

use super::candidate::Candidate;
use super::format::{Header, StateLayout, write_or_states, write_sample_states};
use super::reservoirs::{BLOCK, Reservoirs};
use super::rows::live_rows;
use super::spec::{Detail, Output, Spec};
use super::stored::{StoredCounts, StoredSamples};
use super::{Groups, Sketch};
use crate::columns::times::{NANOS_PER_SECOND, Window};
use crate::sampler::or_count::{InstanceSamples, OrCounts};
use crate::sampler::or_shape::Shape;
use crate::sampler::prune::{Entry, Full, KeepRule};

pub fn merge_sketch(layout: StateLayout) -> Box<dyn Sketch> {
    match layout {
        StateLayout::Sample { value, detail } => Box::new(Merged(MergedSamples {
            kept: Reservoirs::new(&value),
            value,
            detail,
            headers: vec![],
        })),
        StateLayout::OrCount => Box::new(Merged(MergedCounts::default())),
    }
}

/// A union of stored states. Its partial state is a stored state too.
trait Union: Clone + std::fmt::Debug + Send + Sync + 'static {
    fn grow_to(&mut self, groups: usize);
    /// Adds each state whose row is given, to the group beside it.
    fn add(&mut self, states: &ArrayRef, rows: impl Iterator<Item = (usize, usize)>) -> Result<()>;
    fn states(&mut self, groups: usize) -> Result<ArrayRef>;
    fn forget(&mut self, groups: usize) -> Result<()>;
    fn allocated_bytes(&self) -> usize;
}

#[derive(Clone, Debug)]
struct Merged<U>(U);

impl<U: Union> Sketch for Merged<U> {
    fn update(
        &mut self,
        arguments: &[ArrayRef],
        groups: Groups,
        filter: Option<&BooleanArray>,
    ) -> Result<()> {
        self.0.grow_to(groups.total());
        // Reading checks every state, so those that the filter leaves out must go first.
        let Some(live) = live_rows(filter) else {
            return self
                .0
                .add(&arguments[0], (0..arguments[0].len()).map(|row| (row, groups.of(row))));
        };
        let states =
            compute::filter(&arguments[0], &BooleanArray::new(live.inner().clone(), None))?;
        self.0.add(&states, live.valid_indices().map(|row| groups.of(row)).enumerate())
    }

    fn merge(&mut self, states: &[ArrayRef], groups: Groups) -> Result<()> {
        self.update(states, groups, None)
    }

    fn state(&mut self, groups: usize) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.result(groups)?])
    }

    fn result(&mut self, groups: usize) -> Result<ArrayRef> {
        self.0.grow_to(groups);
        self.0.states(groups)
    }

    fn forget(&mut self, groups: usize) -> Result<()> {
        self.0.forget(groups)
    }

    fn fork(&mut self) -> Result<Box<dyn Sketch>> {
        Ok(Box::new(self.clone()))
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.0.allocated_bytes()
    }
}

fn check_same(what: &str, left: String, right: String) -> Result<()> {
    if left == right {
        return Ok(());
    }
    // Sorted, so that the message does not depend on which state came first.
    let (first, second) = if left < right { (left, right) } else { (right, left) };
    exec_err!(
        "one state has {what} {first} and another {second}, but states merge only if their {what} is the same"
    )
}

fn check_same_seed(left: Option<u64>, right: Option<u64>) -> Result<()> {
    let show = |seed: Option<u64>| {
        seed.map_or("none (it was made without row_id)".into(), |seed| (seed as i64).to_string())
    };
    if left == right { Ok(()) } else { check_same("seed", show(left), show(right)) }
}

/// The spec of the union of two states: the smaller size, and the finer unit of time.
fn combine(left: &Spec, right: &Spec) -> Result<Spec> {
    if left.kind != right.kind {
        check_same("kind", left.kind.name().into(), right.kind.name().into())?;
    }
    check_same_seed(left.seed, right.seed)?;
    let mut window = left.window;
    if let Some((left, right)) = left.window.zip(right.window).filter(|(left, right)| left != right)
    {
        let second = i128::from(NANOS_PER_SECOND);
        let show = |window: Window| match window.tick {
            Some(_) if window.width % second == 0 => format!("{} seconds", window.width / second),
            Some(_) => format!("{} nanoseconds", window.width),
            None => window.width.to_string(),
        };
        check_same("width", show(left), show(right))?;
        window = Some(Window { width: left.width, tick: left.tick.min(right.tick) });
    }
    Ok(Spec { size: left.size.min(right.size), window, ..*left })
}

/// How many of `to`'s ticks make one of `from`'s.
fn tick_ratio(from: &Spec, to: &Spec) -> i64 {
    let tick = |spec: &Spec| spec.window.and_then(|window| window.tick).unwrap_or(1);
    tick(from) / tick(to)
}

#[inline]
fn rescale(time: i64, ratio: i64) -> Result<i64> {
    time.checked_mul(ratio).ok_or_else(|| {
        exec_datafusion_err!(
            "a state's time is out of range for the finer unit of time that another state uses"
        )
    })
}

#[derive(Clone, Debug)]
struct MergedSamples {
    value: DataType,
    detail: Option<Detail>,
    kept: Reservoirs<Full>,
    headers: Vec<Option<Header>>,
}

fn rule_of(header: &Option<Header>) -> KeepRule {
    header.as_ref().map_or(KeepRule { keep: 1, distinct: false, width: None }, |header| {
        header.spec.rule(Output::State)
    })
}

impl MergedSamples {
    fn admit(&mut self, values: &ArrayRef, candidates: &mut Vec<Candidate>) -> Result<()> {
        self.kept.admit(values, candidates, true, |group| rule_of(&self.headers[group]))?;
        candidates.clear();
        Ok(())
    }

    fn move_to_finer_ticks(&mut self, group: usize, ratio: i64) -> Result<()> {
        for mut entry in self.kept.pool.take(group) {
            entry.set_time(rescale(entry.time(), ratio)?);
            self.kept.pool.push(group, entry, &rule_of(&self.headers[group]));
        }
        Ok(())
    }
}

impl Union for MergedSamples {
    fn grow_to(&mut self, groups: usize) {
        self.kept.pool.grow_to(groups, self.detail == Some(Detail::Time));
        self.headers.resize(self.kept.pool.groups(), None);
    }

    fn add(&mut self, states: &ArrayRef, rows: impl Iterator<Item = (usize, usize)>) -> Result<()> {
        let stored = StoredSamples::read(states, self.detail)?;
        let items = &stored.items;
        let mut rows: Vec<_> = rows.collect();
        if self.detail == Some(Detail::Time) {
            // Newest first, so that most of the older states' items are dominated on arrival.
            rows.sort_by_cached_key(|(row, _)| {
                Reverse(items.details[items.range(*row)].iter().map(|time| *time as i64).max())
            });
        }
        let mut candidates = vec![];
        for (row, group) in rows {
            let Some(incoming) = stored.header(row)? else { continue };
            let before = self.headers[group]
                .unwrap_or(Header { spec: incoming.spec, tally: Default::default() });
            let mut after =
                Header { spec: combine(&before.spec, &incoming.spec)?, tally: before.tally };
            after.tally.merge(&incoming.tally)?;
            let finer = tick_ratio(&before.spec, &after.spec);
            if finer > 1 {
                self.admit(&items.values, &mut candidates)?;
                self.kept.pool.push_deferred(|group| rule_of(&self.headers[group]));
            }
            self.headers[group] = Some(after);
            if finer > 1 {
                self.move_to_finer_ticks(group, finer)?;
            }
            let (bound, ratio) =
                (self.kept.pool.bounds()[group], tick_ratio(&incoming.spec, &after.spec));
            let rule = after.spec.rule(Output::State);
            for item in items.range(row).take_while(|item| items.keys[*item] <= bound) {
                let candidate = items.candidate(item, group);
                let time = rescale(candidate.detail as i64, ratio)?;
                if self.kept.pool.admits(group, candidate.key, time, &rule) {
                    candidates.push(Candidate { detail: time as u64, ..candidate });
                }
            }
            if candidates.len() >= BLOCK {
                self.admit(&items.values, &mut candidates)?;
            }
        }
        self.admit(&items.values, &mut candidates)
    }

    fn states(&mut self, groups: usize) -> Result<ArrayRef> {
        let items = self.kept.items(groups, true, |group| rule_of(&self.headers[group]))?;
        write_sample_states(&self.headers[..groups], items, &self.value, self.detail)
    }

    fn forget(&mut self, groups: usize) -> Result<()> {
        self.headers = self.headers.split_off(groups);
        self.kept.forget(groups)
    }

    fn allocated_bytes(&self) -> usize {
        self.kept.allocated_bytes() + self.headers.capacity() * size_of::<Option<Header>>()
    }
}

#[derive(Clone, Debug, Default)]
struct MergedCounts {
    counts: Vec<Option<OrCounts>>,
    bytes: usize,
}

impl Union for MergedCounts {
    fn grow_to(&mut self, groups: usize) {
        self.counts.resize(groups.max(self.counts.len()), None);
    }

    fn add(&mut self, states: &ArrayRef, rows: impl Iterator<Item = (usize, usize)>) -> Result<()> {
        let stored = StoredCounts::read(states)?;
        for (row, group) in rows {
            let Some(incoming) = stored.shape(row)? else { continue };
            let before = self.counts[group].as_ref().map_or(0, OrCounts::allocated_bytes);
            let count = self.counts[group].get_or_insert_with(|| OrCounts::new(incoming));
            let Shape { capacity, instances, seed } = count.shape();
            check_same_seed(Some(seed), Some(incoming.seed))?;
            let smallest = Shape {
                capacity: capacity.min(incoming.capacity),
                instances: instances.min(incoming.instances),
                seed,
            };
            if smallest != count.shape() {
                *count = count.reshaped(smallest);
            }
            count.grow_to(1);
            count.merge(0, stored.instances.of(row));
            self.bytes = (self.bytes + count.allocated_bytes()).saturating_sub(before);
        }
        Ok(())
    }

    fn states(&mut self, groups: usize) -> Result<ArrayRef> {
        let (mut samples, mut positions) = InstanceSamples::default();
        for count in self.counts[..groups].iter_mut().flatten() {
            let (more_samples, more_positions) = count.samples(1);
            samples.extend(more_samples);
            positions.extend(more_positions);
        }
        let shapes: Vec<_> =
            self.counts[..groups].iter().map(|count| count.as_ref().map(OrCounts::shape)).collect();
        write_or_states(&shapes, &samples, positions)
    }

    fn forget(&mut self, groups: usize) -> Result<()> {
        self.counts = self.counts.split_off(groups);
        self.bytes = self.counts.iter().flatten().map(OrCounts::allocated_bytes).sum();
        Ok(())
    }

    fn allocated_bytes(&self) -> usize {
        self.bytes + self.counts.capacity() * size_of::<Option<OrCounts>>()
    }
}
