//! An OR count from which positions can be taken away again, for sliding window frames.

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use super::or_count::InstanceSamples;
use super::or_shape::{LinearHash, MAX_LEVEL, Shape, estimate, level_bound};

/// An OR count from which positions can be removed. Every position is stored under the highest
/// level that keeps it, with how often it is present.
#[derive(Debug)]
pub struct OrFrame {
    capacity: usize,
    instances: Vec<(LinearHash, Vec<HashMap<u64, u64>>)>,
}

impl OrFrame {
    pub fn new(shape: Shape) -> Self {
        let instances =
            (0..shape.instances).map(|instance| (shape.hash(instance), vec![])).collect();
        Self { capacity: shape.capacity, instances }
    }

    fn for_each_entry(
        &mut self,
        position: u64,
        mut visit: impl FnMut(Entry<u64, u64, hashbrown::DefaultHashBuilder>),
    ) {
        for (hash, levels) in &mut self.instances {
            let hash = hash.of(position);
            let level = (1..=MAX_LEVEL).take_while(|level| hash < level_bound(*level)).count();
            levels.resize_with(levels.len().max(level + 1), HashMap::new);
            visit(levels[level].entry(position));
        }
    }

    pub fn add(&mut self, position: u64) {
        self.for_each_entry(position, |entry| *entry.or_default() += 1);
    }

    pub fn remove(&mut self, position: u64) {
        self.for_each_entry(position, |entry| {
            entry.and_replace_entry_with(|_, times| (times > 1).then(|| times - 1));
        });
    }

    /// The lowest level that fits, and its number of positions.
    fn fit(&self, levels: &[HashMap<u64, u64>]) -> (u8, usize) {
        let (mut level, mut count) = (0, levels.iter().map(HashMap::len).sum());
        while count > self.capacity {
            count -= levels[level].len();
            level += 1;
        }
        (level as u8, count)
    }

    pub fn estimate(&self) -> i64 {
        estimate(self.instances.iter().map(|(_, levels)| self.fit(levels)))
    }

    pub fn samples(&self) -> InstanceSamples {
        let (mut samples, mut positions) = InstanceSamples::default();
        for (_, levels) in &self.instances {
            let (level, count) = self.fit(levels);
            samples.push((level, count));
            positions.extend(levels[level.into()..].iter().flat_map(HashMap::keys));
        }
        (samples, positions)
    }

    pub fn allocated_bytes(&self) -> usize {
        self.instances.iter().flat_map(|(_, levels)| levels).map(HashMap::allocation_size).sum()
    }
}
