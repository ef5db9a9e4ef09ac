//! Reading stored states, which are untrusted. Nothing is allocated by a size that a state merely
//! claims.

use std::cell::OnceCell;
use std::ops::Range;

use datafusion::arrow::array::*;
use datafusion::arrow::buffer::{OffsetBuffer, ScalarBuffer};
use datafusion::arrow::datatypes::*;
use datafusion::common::{Result, exec_datafusion_err, exec_err};

use super::format::{HEADER, Header, OR_COUNT, PopulationTally, VERSION};
use super::items::{Items, field, field_as, flatten};
use super::spec::{Detail, Kind, MAX_SIZE, Spec};
use crate::columns::hash::hash_column;
use crate::columns::numbers::{Live, skip_nulls};
use crate::columns::times::{NANOS_PER_DAY, NANOS_PER_SECOND, Window};
use crate::sampler::exact_sum::ExactSum;
use crate::sampler::or_shape::{MAX_LEVEL, MAX_POSITIONS, MIN_CAPACITY, PRIME, Shape, level_bound};
use crate::sampler::priority::is_possible;
use crate::sampler::prune::window_start;

/// A factor that exceeds the rounding error of a float sum of as many weights as a state can hold.
const SUM_ROUNDING: f64 = 1.0 + 1e-8;

macro_rules! require {
    ($condition:expr, $($cause:tt)+) => {
        if !$condition {
            return exec_err!("the state is damaged: {}", format!($($cause)+));
        }
    };
}

fn is_whole(whole: &Live, range: Range<usize>) -> bool {
    whole.as_ref().is_none_or(|whole| whole.slice(range.start, range.len()).null_count() == 0)
}

/// The header fields of a column of states.
struct Headers {
    states: ArrayRef,
    items: ArrayRef,
    columns: Vec<ArrayRef>,
}

impl Headers {
    fn read(states: &ArrayRef) -> Result<Self> {
        // The version comes first, because another version may have other fields.
        let versions = field_as(states, "version", &DataType::Int64)?;
        for (row, version) in versions.as_primitive::<Int64Type>().iter().enumerate() {
            if states.is_valid(row) && version != Some(VERSION.into()) {
                let version = version.map_or("NULL".into(), |version| version.to_string());
                return exec_err!(
                    "the state has format version {version}, but this release reads version {VERSION}"
                );
            }
        }
        let columns = HEADER
            .iter()
            .map(|(name, data_type)| field_as(states, name, data_type))
            .collect::<Result<_>>()?;
        Ok(Self {
            states: ArrayRef::clone(states),
            items: ArrayRef::clone(field(states, "items")?),
            columns,
        })
    }

    fn get(&self, name: &str, row: usize) -> Option<&ArrayRef> {
        let index = HEADER.iter().position(|(field, _)| *field == name)?;
        Some(&self.columns[index]).filter(|column| column.is_valid(row))
    }

    fn integer(&self, name: &str, row: usize) -> Option<i64> {
        Some(self.get(name, row)?.as_primitive::<Int64Type>().value(row))
    }

    /// The kind of a state that is not NULL.
    fn kind(&self, row: usize) -> Result<Option<&str>> {
        if self.states.is_null(row) {
            return Ok(None);
        }
        let kind = self.get("kind", row).map(|kinds| kinds.as_string::<i32>().value(row));
        require!(kind.is_some() && self.items.is_valid(row), "its kind or its items are NULL");
        Ok(kind)
    }

    fn size(&self, row: usize, allowed: std::ops::RangeInclusive<usize>) -> Result<usize> {
        let size = self.integer("size", row).unwrap_or(-1);
        let (least, most) = (allowed.start(), allowed.end());
        require!(
            usize::try_from(size).is_ok_and(|size| allowed.contains(&size)),
            "its size is {size}, but must be from {least} to {most}"
        );
        Ok(size as usize)
    }

    fn window(&self, row: usize) -> Result<Window> {
        let width = self
            .get("width", row)
            .map_or(0, |widths| widths.as_primitive::<Decimal128Type>().value(row));
        require!(
            (1..1 << 100).contains(&width),
            "its width is {width}, but must be positive and below 2^100"
        );
        let tick = self.integer("tick", row);
        let is_unit = |tick| [1, 1_000, 1_000_000, NANOS_PER_SECOND, NANOS_PER_DAY].contains(&tick);
        require!(
            tick.is_none_or(is_unit),
            "its tick of {} nanoseconds is not a unit of time",
            tick.unwrap_or(0)
        );
        Ok(Window { width, tick })
    }
}

/// A column of sample states.
pub struct StoredSamples {
    headers: Headers,
    detail: Option<Detail>,
    pub items: Items,
    /// The values' hashes under the first distinct state's seed, which the others mostly share.
    hashes: OnceCell<(u64, Vec<u64>)>,
}

impl StoredSamples {
    pub fn read(states: &ArrayRef, detail: Option<Detail>) -> Result<Self> {
        let headers = Headers::read(states)?;
        let items = Items::read(&headers.items, detail)?;
        Ok(Self { headers, detail, items, hashes: OnceCell::new() })
    }

    /// Checks one state whole. Returns its header, or `None` for a NULL state.
    pub fn header(&self, row: usize) -> Result<Option<Header>> {
        let Some(name) = self.headers.kind(row)? else { return Ok(None) };
        let kind =
            Kind::ALL.into_iter().find(|kind| kind.name() == name && kind.detail() == self.detail);
        let kind = kind.ok_or_else(|| exec_datafusion_err!("the state is damaged, or mixed with another kind: '{name}' is not a kind that has items like these"))?;
        let spec = Spec {
            kind,
            size: self.headers.size(row, 0..=MAX_SIZE)?,
            seed: self.headers.integer("seed", row).map(|seed| seed as u64),
            window: kind.is_windowed().then(|| self.headers.window(row)).transpose()?,
        };
        let range = self.items.range(row);
        self.check_items(&spec, range.clone())?;
        let mut tally = PopulationTally::default();
        if kind.counts_rows() {
            let rows = self.headers.integer("rows", row).unwrap_or(-1);
            let expected = rows.min(spec.size as i64 + 1);
            require!(
                range.len() as i64 == expected,
                "it has {} items, which does not fit {rows} rows and size {}",
                range.len(),
                spec.size
            );
            tally.rows = rows as u64;
        }
        if kind == Kind::Weighted {
            let bytes = self
                .headers
                .get("total_weight", row)
                .map(|weights| weights.as_binary::<i32>().value(row));
            let kept: f64 =
                self.items.details[range.clone()].iter().map(|bits| f64::from_bits(*bits)).sum();
            let is_enough =
                |total: f64| (total > 0.0) != range.is_empty() && total * SUM_ROUNDING >= kept;
            let weight =
                bytes.and_then(ExactSum::from_bytes).filter(|weight| is_enough(weight.value()));
            require!(weight.is_some(), "its total_weight is not a sum of its weights");
            tally.weight = weight.unwrap_or_default();
        }
        Ok(Some(Header { spec, tally }))
    }

    fn check_items(&self, spec: &Spec, range: Range<usize>) -> Result<()> {
        let keys = &self.items.keys[range.clone()];
        require!(is_whole(&self.items.whole, range.clone()), "an item holds a NULL");
        require!(keys.is_sorted(), "its priorities are out of order");
        require!(
            spec.kind.is_windowed() || keys.len() <= spec.size + 1,
            "it has {} items, too many for size {}",
            keys.len(),
            spec.size
        );
        if let Some(window) = spec.window {
            let times = self.items.details[range.clone()].iter().map(|time| *time as i64);
            let start = times.clone().max().map(|latest| window_start(latest, window.ticks()));
            require!(times.min() >= start, "its times span more than its width");
        } else if spec.kind == Kind::Weighted {
            for (key, weight) in keys.iter().zip(&self.items.details[range.clone()]) {
                let weight = f64::from_bits(*weight);
                require!(
                    is_possible(*key, weight),
                    "an item of weight {weight} cannot have priority {key}"
                );
            }
        }
        if spec.kind.is_distinct() {
            require!(spec.seed.is_some(), "it has no seed");
            require!(keys.is_sorted_by(|a, b| a < b), "it holds a value twice");
            require!(
                self.hashes_match(spec.seed.unwrap_or(0), range)?,
                "its values do not hash to their priorities, so they or the seed were changed"
            );
        }
        Ok(())
    }

    fn hashes_match(&self, seed: u64, range: Range<usize>) -> Result<bool> {
        let (keys, values) = (&self.items.keys[range.clone()], &self.items.values);
        if self.hashes.get().is_none() {
            _ = self.hashes.set((seed, hash_column(values, seed)?));
        }
        Ok(match self.hashes.get() {
            Some((shared, hashes)) if *shared == seed => hashes[range] == *keys,
            _ => hash_column(&values.slice(range.start, range.len()), seed)? == keys,
        })
    }
}

/// A column of lists of OR-count samples.
pub struct Instances {
    counts: OffsetBuffer<i32>,
    levels: ScalarBuffer<i32>,
    samples: OffsetBuffer<i32>,
    positions: ScalarBuffer<u64>,
    whole_samples: Live,
    whole_positions: Live,
}

impl Instances {
    pub fn read(list: &dyn Array) -> Result<Self> {
        let (counts, instances) = flatten(list)?;
        let levels = field_as(&instances, "level", &DataType::Int32)?;
        let lists =
            field_as(&instances, "positions", &crate::columns::layout::list_type(DataType::Int64))?;
        let (samples, positions) = flatten(&lists)?;
        let mut whole_samples = None;
        [&instances, &levels, &lists]
            .into_iter()
            .for_each(|column| skip_nulls(&mut whole_samples, column));
        Ok(Self {
            counts,
            levels: levels.as_primitive::<Int32Type>().values().clone(),
            samples,
            positions: positions.as_primitive::<Int64Type>().values().inner().clone().into(),
            whole_samples,
            whole_positions: positions.nulls().cloned(),
        })
    }

    fn span(offsets: &OffsetBuffer<i32>, index: usize) -> Range<usize> {
        offsets[index] as usize..offsets[index + 1] as usize
    }

    /// The level and the positions of each instance of one count.
    pub fn of(&self, row: usize) -> impl Iterator<Item = (u8, &[u64])> {
        Self::span(&self.counts, row).map(|index| {
            (self.levels[index] as u8, &self.positions[Self::span(&self.samples, index)])
        })
    }

    fn check(&self, row: usize, shape: &Shape) -> Result<()> {
        require!(
            is_whole(&self.whole_samples, Self::span(&self.counts, row)),
            "an instance holds a NULL"
        );
        for (instance, index) in Self::span(&self.counts, row).enumerate() {
            let (level, span) = (self.levels[index], Self::span(&self.samples, index));
            require!(
                (0..=MAX_LEVEL.into()).contains(&level),
                "its level is {level}, but must be from 0 to {MAX_LEVEL}"
            );
            require!(
                span.len() <= shape.capacity,
                "it has {} positions, too many for size {}",
                span.len(),
                shape.capacity
            );
            require!(is_whole(&self.whole_positions, span.clone()), "a position is NULL");
            let (positions, hash) = (&self.positions[span], shape.hash(instance));
            require!(positions.is_sorted_by(|a, b| a < b), "its positions are out of order");
            let belongs =
                |position: &u64| *position < PRIME && hash.of(*position) < level_bound(level as u8);
            require!(
                positions.iter().all(belongs),
                "a position does not belong to its level and seed"
            );
        }
        Ok(())
    }
}

/// A column of OR-count states.
pub struct StoredCounts {
    headers: Headers,
    pub instances: Instances,
}

impl StoredCounts {
    pub fn read(states: &ArrayRef) -> Result<Self> {
        let headers = Headers::read(states)?;
        Ok(Self { instances: Instances::read(&headers.items)?, headers })
    }

    /// Checks one state whole. Returns its shape, or `None` for a NULL state.
    pub fn shape(&self, row: usize) -> Result<Option<Shape>> {
        let Some(kind) = self.headers.kind(row)? else { return Ok(None) };
        require!(kind == OR_COUNT, "'{kind}' is not a kind that has items like these");
        let instances = self.instances.of(row).count();
        require!(instances % 2 == 1, "it has {instances} instances, but must have an odd number");
        let capacity = self.headers.size(row, MIN_CAPACITY..=MAX_POSITIONS / instances)?;
        let seed = self.headers.integer("seed", row);
        require!(seed.is_some(), "it has no seed");
        let shape = Shape { capacity, instances, seed: seed.unwrap_or(0) as u64 };
        self.instances.check(row, &shape)?;
        Ok(Some(shape))
    }
}
