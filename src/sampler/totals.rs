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
    /// towards a wider interval unless their values cancel.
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
        Some(with_interval(estimate, error))
    }

    /// All of its rows as one draw, such as a unit.
    pub fn as_one(&self, chance: f64) -> Contribution {
        Contribution { total: self.total, count: self.count, chance }
    }

    /// Of one unit whose `pieces` have different chances, and come with the lowest first.
    ///
    /// One key draws them all, so two pieces covary by `1 - max(p, q)`. Over all pairs, that is the
    /// square of each running sum, times the step from its last chance to the next.
    pub fn of_nested(pieces: &[Contribution]) -> Self {
        let (mut all, mut so_far) =
            (Self::default(), Contribution { total: 0.0, count: 0.0, chance: 1.0 });
        for (at, piece) in pieces.iter().enumerate() {
            so_far.add(*piece);
            let step = pieces.get(at + 1).map_or(1.0, |next| next.chance) - piece.chance;
            let own = Self::from(Contribution { chance: 1.0 - step, ..so_far });
            all.add(Self { total: piece.total, count: piece.count, ..own });
        }
        all
    }
}

fn with_interval(estimate: f64, error: f64) -> [f64; 4] {
    [estimate, error, estimate - NORMAL_95 * error, estimate + NORMAL_95 * error]
}

/// One stratum's draws, of which those that are not `seen` are outside the group and count as 0.
#[derive(Clone, Copy, Debug, Default)]
pub struct Drawn {
    /// With a `size`, each draw's `v` leaves out the factor `1 - chance`.
    pub totals: Totals,
    pub seen: f64,
    /// `None` if the draws are as good as independent.
    pub size: Option<f64>,
    /// `None` if their chances differ.
    pub population: Option<f64>,
    pub chance: f64,
    /// If its size was rounded together with others, the sum of all their variances. Otherwise 0.
    pub rounding: f64,
}

/// What one stratum adds to a variance.
#[derive(Clone, Copy, Default)]
struct Term {
    /// From the choice of its draws.
    within: f64,
    /// The variance of its size, and the mean of its draws, which that is multiplied by.
    of_size: f64,
    mean: f64,
}

/// How much more strata vary when they are rounded together, where one's loss is another's gain.
/// That is at most double, and fades as the strata grow in number.
fn coupling(rounding: f64) -> f64 {
    if rounding > 0.0 { 1.0 / (1.0 - 0.25 / rounding.max(0.5)) } else { 1.0 }
}

/// The variance from strata that have one `rounding`.
fn variance_of(strata: &[Drawn], mean: f64) -> f64 {
    let (rounding, terms) =
        (strata[0].rounding, Vec::from_iter(strata.iter().map(|own| own.variance(mean))));
    let sum = |of: &dyn Fn(&Term) -> f64| terms.iter().map(of).sum::<f64>();
    // Sizes with a fixed sum matter only by how far the means differ. Strata outside the group have 0.
    let outside = beyond_rounding(rounding - sum(&|own| own.of_size), 10.0 * rounding);
    let center = match rounding > 0.0 && outside >= 0.0 {
        true => sum(&|own| own.of_size * own.mean) / (sum(&|own| own.of_size) + outside),
        false => 0.0,
    };
    let of_sizes = sum(&|own| own.of_size * beyond_rounding(own.mean - center, center).powi(2));
    sum(&|own| own.within) + coupling(rounding) * (of_sizes + outside.max(0.0) * center * center)
}

/// 0 in place of a difference that is only the rounding of numbers as large as `scale`.
fn beyond_rounding(difference: f64, scale: f64) -> f64 {
    if difference.abs() <= 1e-10 * scale.abs() { 0.0 } else { difference }
}

impl Drawn {
    /// The variance of the estimated total of `x - mean`. Call each draw's share of that `z`.
    fn variance(&self, mean: f64) -> Term {
        let only = |within| Term { within, ..Term::default() };
        let (Totals { total, count, weight, center, spread }, gap) =
            (self.totals, self.totals.center - mean);
        let squares = spread + weight * gap * gap;
        let Some(size) = self.size else { return only(squares) };
        let expected = self.population.map_or(size, |all| all * self.chance);
        if self.chance == 1.0 || self.population == Some(1.0) {
            return only((1.0 - self.chance) * squares * coupling(self.rounding));
        }
        // One draw shows no spread, and more than the size are not one sample. The sum of squares
        // is at least the variance on average, whatever the signs.
        if expected < 2.0 - 1e-9 || size < 2.0 || self.seen > size || !squares.is_finite() {
            return only(squares * coupling(self.rounding));
        }
        // The sum of `(z - mean z)^2`, in terms that do not cancel.
        let off_center = beyond_rounding(total - center * count, 1e-3 * total);
        let unevenness = beyond_rounding(weight - count * count / size, weight);
        let deviations =
            spread + gap * gap * unevenness - off_center * (2.0 * gap * count + off_center) / size;
        let of_one = deviations.max(0.0) / (size - 1.0);
        // With unequal chances, this is the variance with replacement, which is no smaller.
        let Some(all) = self.population else { return only(size * of_one) };
        // A size that was rounded at random adds its own variance, times the square of the mean.
        let rest = beyond_rounding(expected - expected.round(), 1e-3 * expected).abs();
        let of_size = rest * (1.0 - rest);
        let within = (1.0 - size / all) * of_one * (size - of_size / size);
        Term { within, of_size, mean: (total - mean * count) / size }
    }
}

/// Like [`Totals::estimate`], over strata that were drawn apart. For a count, each value is 1.
pub fn estimate_by_strata(mut strata: Vec<Drawn>, statistic: Estimand) -> Option<[f64; 4]> {
    strata.sort_by_key(|own| own.rounding.to_bits());
    let sum = |of: &dyn Fn(&Drawn) -> f64| strata.iter().map(of).fold(0.0, |sum, own| sum + own);
    let (total, count) = (sum(&|own| own.totals.total), sum(&|own| own.totals.count));
    let error_about = |mean: f64| {
        let samples = strata.chunk_by(|a, b| a.rounding == b.rounding);
        samples.fold(0.0, |sum, own| sum + variance_of(own, mean)).sqrt()
    };
    match statistic {
        Estimand::Sum | Estimand::Avg if count == 0.0 => None,
        // One draw is its own mean, and says nothing of the others.
        Estimand::Avg if sum(&|own| own.seen) == 1.0 && strata[0].chance < 1.0 => {
            Some(with_interval(total / count, f64::INFINITY))
        }
        Estimand::Avg => Some(with_interval(total / count, error_about(total / count) / count)),
        _ => {
            let error = error_about(0.0);
            // An interval with no width would miss the count by the rounding of its sum.
            let is_whole = matches!(statistic, Estimand::Count)
                && error == 0.0
                && beyond_rounding(total - total.round(), total) == 0.0;
            Some(with_interval(if is_whole { total.round() } else { total }, error))
        }
    }
}
