//! A sum of positive floats that is the same in any order.

const DIGITS: usize = 3;
const HIGHEST_DIGIT: u8 = 32;

/// A sum of positive floats that does not depend on their order.
///
/// Each addend is cut into 64-bit digits at fixed positions, and the three highest positions are
/// summed apart, with no carries. What falls below them is under 2^-64 of the largest addend's last
/// bit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ExactSum {
    /// The position of `sums[0]`. Position `i` is worth 2^(64 i - 1074).
    top: u8,
    sums: [u128; DIGITS],
}

/// The position of an addend's low digit, and its high and low digits.
#[inline(always)]
fn digits_of(addend: f64) -> (u64, [u64; 2]) {
    let bits = addend.to_bits();
    let exponent = bits >> 52;
    let significand = bits & ((1 << 52) - 1) | u64::from(exponent > 0) << 52;
    let shift = exponent.saturating_sub(1);
    (shift / 64, [significand >> 1 >> (63 - shift % 64), significand << (shift % 64)])
}

vectorized! {
    /// For each digit, the sum of the high halves and the wrapped sum of the whole.
    fn sum_digits(addends: &[f64], highest_position: u64) -> [(u64, u64); DIGITS] {
        let (mut first, mut second, mut third) = ((0u64, 0u64), (0u64, 0u64), (0u64, 0u64));
        let add = |(high, whole): (u64, u64), digit: u64| (high + (digit >> 32), whole.wrapping_add(digit));
        for addend in addends {
            let (position, [high, low]) = digits_of(*addend);
            let gap = highest_position.wrapping_sub(position);
            let pick = |at: u64, digit: u64, otherwise: u64| if gap == at { digit } else { otherwise };
            first = add(first, pick(0, high, 0));
            second = add(second, pick(0, low, pick(1, high, 0)));
            third = add(third, pick(1, low, pick(2, high, 0)));
        }
        [first, second, third]
    }
}

impl ExactSum {
    #[inline]
    pub fn add(&mut self, addend: f64) {
        let (position, digits) = digits_of(addend);
        self.merge(&Self {
            top: position as u8 + 1,
            sums: [digits[0].into(), digits[1].into(), 0],
        });
    }

    /// Adds every one of fewer than 2^32 addends, of which `largest` is the largest.
    pub fn add_all(&mut self, addends: &[f64], largest: f64) {
        let position = digits_of(largest).0;
        let unwrapped = |(high, whole): (u64, u64)| {
            (u128::from(high) << 32) + u128::from(whole.wrapping_sub(high << 32))
        };
        let sums = sum_digits(addends, position).map(unwrapped);
        self.merge(&Self { top: position as u8 + 1, sums });
    }

    #[inline]
    pub fn merge(&mut self, other: &Self) {
        let mut lower = *other;
        if lower.top > self.top {
            std::mem::swap(self, &mut lower);
        }
        let gap = usize::from(self.top - lower.top).min(DIGITS);
        for (sum, addend) in self.sums[gap..].iter_mut().zip(lower.sums) {
            *sum = sum.saturating_add(addend);
        }
    }

    pub fn value(&self) -> f64 {
        let worth = |index: usize| 64 * (i32::from(self.top) - index as i32) - 1074;
        (0..DIGITS).rev().map(|index| libm::scalbn(self.sums[index] as f64, worth(index))).sum()
    }

    pub fn to_bytes(self) -> [u8; 1 + 16 * DIGITS] {
        let mut bytes = [self.top; 1 + 16 * DIGITS];
        bytes[1..].copy_from_slice(self.sums.map(u128::to_le_bytes).as_flattened());
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (&top, rest) = bytes.split_first()?;
        let (sums, []) = rest.as_chunks::<16>() else { return None };
        let sums = <[[u8; 16]; DIGITS]>::try_from(sums).ok()?.map(u128::from_le_bytes);
        (top <= HIGHEST_DIGIT).then_some(Self { top, sums })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(addends: impl Iterator<Item = f64>) -> ExactSum {
        let mut sum = ExactSum::default();
        addends.for_each(|addend| sum.add(addend));
        sum
    }

    #[test]
    fn order_does_not_matter() {
        let addends: Vec<f64> = (1..400).map(|i| 1.7f64.powi(i * 37 % 400 - 200)).collect();
        assert_eq!(sum(addends.iter().copied()), sum(addends.iter().rev().copied()));
        let mut in_bulk = ExactSum::default();
        for batch in addends.chunks(37) {
            in_bulk.add_all(batch, batch.iter().copied().fold(0.0, f64::max));
        }
        assert_eq!(in_bulk, sum(addends.into_iter()));
    }

    #[test]
    fn keeps_what_a_float_sum_loses() {
        let ones = std::iter::repeat_n(1.0, 1000);
        assert_eq!(sum(std::iter::once(1e16).chain(ones)).value(), 1e16 + 1000.0);
        assert_eq!(sum([5e-324; 3].into_iter()).value(), 1.5e-323);
        let largest = sum([f64::MAX].into_iter());
        assert_eq!(ExactSum::from_bytes(&largest.to_bytes()).unwrap().value(), f64::MAX);
    }
}
