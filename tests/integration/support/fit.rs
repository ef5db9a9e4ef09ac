//! Exact distributions of whole ordered samples, and a chi-square test against them.

use std::collections::BTreeMap;

/// The chance of each ordered sample of the items `0..n`.
pub type Distribution = BTreeMap<Vec<i64>, f64>;

/// `size` draws, each in proportion to the weights of the items left, or of all of them.
pub fn draws(weights: &[f64], size: usize, with_replacement: bool) -> Distribution {
    let mut distribution = Distribution::from([(vec![], 1.0)]);
    for _ in 0..size {
        let mut longer = Distribution::new();
        for (sample, chance) in distribution {
            let left = || {
                (0..).zip(weights).filter(|(item, weight)| {
                    **weight > 0.0 && (with_replacement || !sample.contains(item))
                })
            };
            let total: f64 = left().map(|(_, weight)| weight).sum();
            longer.extend(
                left().map(|(item, weight)| {
                    ([&sample[..], &[item]].concat(), chance * weight / total)
                }),
            );
            if total == 0.0 {
                longer.insert(sample, chance);
            }
        }
        distribution = longer;
    }
    distribution
}

/// Equal weights for the items in `range`, and none for those before it.
pub fn equally(range: std::ops::Range<i64>) -> Vec<f64> {
    (0..range.end).map(|item| f64::from(range.contains(&item))).collect()
}

/// One sample followed by an independent one.
pub fn both(first: &Distribution, second: &Distribution) -> Distribution {
    first
        .iter()
        .flat_map(|(a, p)| second.iter().map(move |(b, q)| ([&a[..], b].concat(), p * q)))
        .collect()
}

/// For results whose order means nothing.
pub fn unordered(distribution: Distribution) -> Distribution {
    let mut sorted = Distribution::new();
    for (mut sample, chance) in distribution {
        sample.sort_unstable();
        *sorted.entry(sample).or_default() += chance;
    }
    sorted
}

/// Why the samples do not fit, if they do not. True samples fail about 3 times in a million.
pub fn misfit(
    expected: &Distribution,
    samples: impl IntoIterator<Item = Vec<i64>>,
) -> Option<String> {
    let mut counts: BTreeMap<Vec<i64>, f64> = BTreeMap::new();
    samples.into_iter().for_each(|sample| *counts.entry(sample).or_default() += 1.0);
    if let Some(impossible) = counts.keys().find(|sample| !expected.contains_key(*sample)) {
        return Some(format!("{impossible:?} is impossible"));
    }
    let trials: f64 = counts.values().sum();
    let rarest = expected.values().fold(1.0, |rarest, chance| chance.min(rarest));
    assert!(trials * rarest >= 4.0, "{trials} trials are too few for a chance of {rarest}");
    let term = |(sample, chance): (&Vec<i64>, &f64)| {
        (counts.get(sample).unwrap_or(&0.0) - trials * chance).powi(2) / (trials * chance)
    };
    let (chi_square, freedom) =
        (expected.iter().map(term).sum::<f64>(), (expected.len() - 1).max(1) as f64);
    // Wilson and Hilferty's normal approximation.
    let variance = 2.0 / (9.0 * freedom);
    let sigmas = ((chi_square / freedom).cbrt() - 1.0 + variance) / variance.sqrt();
    (sigmas > 4.5).then(|| format!("chi-square is {chi_square:.1} on {freedom} degrees of freedom"))
}

#[track_caller]
pub fn assert_fits(
    what: &str,
    expected: &Distribution,
    samples: impl IntoIterator<Item = Vec<i64>>,
) {
    assert_eq!(misfit(expected, samples), None, "{what}");
}

/// Asserts that the mean is within 4.5 standard errors of `truth`, and returns the relative spread.
#[track_caller]
pub fn assert_unbiased(what: &str, truth: f64, estimates: &[f64]) -> f64 {
    let trials = estimates.len() as f64;
    let mean = estimates.iter().sum::<f64>() / trials;
    let spread = (estimates.iter().map(|estimate| (estimate - mean).powi(2)).sum::<f64>()
        / (trials - 1.0))
        .sqrt();
    assert!(
        (mean - truth).abs() <= 4.5 * spread / trials.sqrt() + truth * 1e-12,
        "{what}: the mean is {mean}, not {truth}"
    );
    spread / truth
}
