//! Estimates from a sample whose chances are known, by Horvitz and Thompson's "A Generalization of
//! Sampling Without Replacement From a Finite Universe".

/// The point that a standard normal number is within 95% of the time.
const NORMAL_95: f64 = 1.959_963_984_540_054;

/// The quantity of the population that is estimated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Estimand {
    Count,
    Sum,
    Avg,
}

/// The share of the population's total and count that one sampled row, or one sampled unit, stands
/// for.
#[derive(Clone, Copy, Debug)]
pub struct Contribution {
    pub total: f64,
    pub count: f64,
    pub chance: f64,
}

impl Contribution {
    pub fn row(value: f64, chance: f64) -> Self {
        Self { total: value / chance, count: 1.0 / chance, chance }
    }

    /// Adds another row of the same unit. If their chances differ the lowest counts, which errs
    /// towards a wider interval.
    pub fn add(&mut self, other: Self) {
        *self = Self {
            total: self.total + other.total,
            count: self.count + other.count,
            chance: self.chance.min(other.chance),
        };
    }
}

/// The running sums behind an estimate and its standard error.
///
/// With `v = (1 - chance) * count^2` and `x = total / count` for each sampled row or unit, `weight`
/// is the sum of `v`, `center` the mean of `x` under `v`, and `spread` the sum of
/// `v * (x - center)^2`. Centering avoids the cancellation that values far from zero would cause.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    total: f64,
    count: f64,
    weight: f64,
    center: f64,
    spread: f64,
}

impl From<Contribution> for Totals {
    #[inline]
    fn from(Contribution { total, count, chance }: Contribution) -> Self {
        Self {
            total,
            count,
            weight: (1.0 - chance) * count * count,
            center: total / count,
            spread: 0.0,
        }
    }
}

impl Totals {
    pub const FIELDS: [&str; 5] = ["total", "count", "weight", "center", "spread"];

    pub fn from_fields([total, count, weight, center, spread]: [f64; 5]) -> Self {
        Self { total, count, weight, center, spread }
    }

    pub fn fields(&self) -> [f64; 5] {
        [self.total, self.count, self.weight, self.center, self.spread]
    }

    #[inline]
    pub fn add(&mut self, other: Self) {
        self.total += other.total;
        self.count += other.count;
        if other.weight > 0.0 {
            let (gap, share) =
                (other.center - self.center, other.weight / (self.weight + other.weight));
            self.spread += other.spread + self.weight * share * gap * gap;
            self.center += gap * share;
            self.weight += other.weight;
        }
    }

    /// The estimate, its standard error, and the ends of its interval.
    pub fn estimate(&self, statistic: Estimand) -> Option<[f64; 4]> {
        let error_about =
            |mean: f64| (self.spread + self.weight * (self.center - mean).powi(2)).sqrt();
        let (estimate, error) = match statistic {
            Estimand::Count => (self.count, self.weight.sqrt()),
            _ if self.count == 0.0 => return None,
            Estimand::Sum => (self.total, error_about(0.0)),
            Estimand::Avg => {
                (self.total / self.count, error_about(self.total / self.count) / self.count)
            }
        };
        Some([estimate, error, estimate - NORMAL_95 * error, estimate + NORMAL_95 * error])
    }
}
