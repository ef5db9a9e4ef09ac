//! The algorithms, over positions and priorities. Nothing here knows Arrow.

/// Compiles a function once per instruction set and picks one at run time.
///
/// Bodies use only integer and IEEE operations, so every copy gives the same result.
macro_rules! vectorized {
    ($($function:item)*) => {$(
        #[multiversion::multiversion(targets(
            "x86_64+avx512f+avx512dq+avx512vl+avx512bw+avx512cd+bmi1+bmi2+lzcnt+popcnt",
            "x86_64+avx2+bmi1+bmi2+lzcnt+popcnt",
        ))]
        $function
    )*};
}
pub(crate) use vectorized;

pub(crate) mod basket;
pub(crate) mod cube;
pub(crate) mod exact_sum;
pub(crate) mod folds;
pub(crate) mod ledger;
pub(crate) mod masks;
pub(crate) mod next_hit;
pub(crate) mod or_bitmap;
pub(crate) mod or_count;
pub(crate) mod or_frame;
pub(crate) mod or_shape;
pub(crate) mod pool;
pub(crate) mod priority;
pub(crate) mod proportional;
pub(crate) mod prune;
pub(crate) mod random;
pub(crate) mod replacement;
pub(crate) mod rounding;
pub(crate) mod row_numbers;
pub(crate) mod skip;
pub(crate) mod stream;
pub(crate) mod top_k;
pub(crate) mod totals;
mod walk;
