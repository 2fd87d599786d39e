//! A sum of reals that is the same in whatever order they come.

use serde::{Deserialize, Serialize};

/// Exponents that share a bin. With a mantissa's 53 bits, this leaves room for 2^58 terms.
const SPAN: usize = 16;

/// The exponent of a sum's least unit. That of a sum of squares is twice this.
pub(super) const UNIT: i32 = -1075;

/// Bin `i` counts whole units of 2^(16i - 1075), so adding never rounds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "SavedSum", into = "SavedSum")]
pub(super) struct Sum {
    /// The number of `bins[0]`. Usual values need a few bins near the 64th, and a series has many sums.
    first: usize,
    bins: Vec<i128>,
    /// The sum of the terms that were not finite.
    beyond: f64,
}

/// A saved run has the bins from 0 on.
#[derive(Serialize, Deserialize)]
#[serde(rename = "Sum")]
struct SavedSum {
    bins: Vec<i128>,
    beyond: f64,
}

impl From<SavedSum> for Sum {
    fn from(SavedSum { bins, beyond }: SavedSum) -> Self {
        let first = bins.iter().take_while(|&&bin| bin == 0).count();
        Self { first, bins: bins[first..].to_vec(), beyond }
    }
}

impl From<Sum> for SavedSum {
    fn from(Sum { first, bins, beyond }: Sum) -> Self {
        Self { bins: [vec![0; first], bins].concat(), beyond }
    }
}

impl Sum {
    #[inline]
    pub fn add(&mut self, term: f64) {
        if !term.is_finite() {
            self.beyond += term;
            return;
        }
        let (mantissa, exponent) = split(term);
        let units = i128::from(mantissa) << (exponent % SPAN);
        self.add_units(exponent / SPAN, if term < 0.0 { -units } else { units });
    }

    /// Adds the exact square of a finite term, to a sum of nothing but squares.
    #[inline]
    pub fn add_square(&mut self, term: f64) {
        const LOW_BINS: usize = 3;
        let (mantissa, exponent) = split(term);
        let square = i128::from(mantissa) * i128::from(mantissa);
        let (bin, shift) = (2 * exponent / SPAN, 2 * exponent % SPAN);
        self.add_units(bin + LOW_BINS, square >> (LOW_BINS * SPAN) << shift);
        self.add_units(bin, (square & ((1 << (LOW_BINS * SPAN)) - 1)) << shift);
    }

    /// The same value, in the unit of a sum of squares.
    pub fn in_square_units(&self) -> Self {
        let mut factor = Self::default();
        factor.add_units(-UNIT as usize / SPAN, 1 << (-UNIT as usize % SPAN));
        Self { beyond: self.beyond, ..self.times(&factor) }
    }

    /// A whole number, in the unit 1.
    pub fn whole(number: i128) -> Self {
        Self { bins: vec![number], ..Self::default() }
    }

    /// The exact product, whose unit is that of the two multiplied.
    pub fn times(&self, other: &Self) -> Self {
        let mut product = Self::default();
        let others = other.digits();
        for (bin, digit) in self.digits() {
            others
                .iter()
                .for_each(|(other_bin, other_digit)| product.add_units(bin + other_bin, digit * other_digit));
        }
        product
    }

    /// The digits in base 2^16 that are not 0, with their bins, lowest first. All have the sign of the sum.
    fn digits(&self) -> Vec<(usize, i128)> {
        let with_sign = |sign: i128| {
            let mut carry = 0i128;
            let mut digits = Vec::new();
            for (bin, &units) in (self.first..).zip(self.bins.iter().chain(&[0; 128 / SPAN])) {
                carry = carry.wrapping_add(units.wrapping_mul(sign));
                digits
                    .extend(Some((bin, sign * (carry & ((1 << SPAN) - 1)))).filter(|(_, digit)| *digit != 0));
                carry >>= SPAN;
            }
            (carry == 0).then_some(digits)
        };
        with_sign(1).or_else(|| with_sign(-1)).unwrap_or_default()
    }

    /// The count of units as a real, correct to the last bit or so, and an even power of two by which to multiply that.
    pub fn scaled(&self) -> (f64, i32) {
        let digits = self.digits();
        let top = digits.last().map_or(0, |(bin, _)| *bin as i32);
        let worth =
            |&(bin, digit): &(usize, i128)| times_two_to(digit as f64, SPAN as i32 * (bin as i32 - top));
        (digits.iter().map(worth).fold(self.beyond, |sum, part| sum + part), SPAN as i32 * top)
    }

    #[inline]
    fn add_units(&mut self, bin: usize, units: i128) {
        match self.bins.get_mut(bin.wrapping_sub(self.first)) {
            Some(sum) => *sum = sum.wrapping_add(units),
            None if units == 0 => {}
            None => self.add_bin(bin, units),
        }
    }

    #[cold]
    fn add_bin(&mut self, bin: usize, units: i128) {
        if self.bins.is_empty() {
            self.first = bin;
        } else if bin < self.first {
            self.bins.splice(..0, vec![0; std::mem::replace(&mut self.first, bin) - bin]);
        }
        self.bins.resize(self.bins.len().max(bin - self.first + 1), 0);
        self.bins[bin - self.first] = units;
    }

    /// The sum over `divisor`, correct to the last bit or so.
    pub fn over(&self, divisor: f64) -> f64 {
        let (sum, exponent) = self.scaled();
        times_two_to(sum / divisor, exponent + UNIT)
    }

    pub fn merge(&mut self, other: &Self) {
        (other.first..).zip(&other.bins).for_each(|(bin, &units)| self.add_units(bin, units));
        self.beyond += other.beyond;
    }

    /// The digest covers this. Where large terms cancel, it is less exact than [`scaled`](Self::scaled).
    pub fn value(&self) -> f64 {
        let worth = |(place, &units): (usize, &i128)| {
            times_two_to(units as f64, (SPAN * (self.first + place).min(2048)) as i32 + UNIT)
        };
        self.bins.iter().enumerate().rev().map(worth).fold(self.beyond, |sum, part| sum + part)
    }
}

/// The size of a finite real: a mantissa, and its exponent above [`UNIT`].
#[inline]
fn split(term: f64) -> (u64, usize) {
    let exponent = (term.to_bits() >> 52 & 0x7ff) as usize;
    let fraction = term.to_bits() & ((1 << 52) - 1);
    if exponent == 0 { (fraction, 1) } else { (fraction | 1 << 52, exponent) }
}

/// In two steps, since the power itself may lie beyond the range of an `f64`.
pub(super) fn times_two_to(value: f64, exponent: i32) -> f64 {
    let power = |exponent: i32| f64::from_bits(((exponent.clamp(-1022, 1023) + 1023) as u64) << 52);
    value * power(exponent / 2) * power(exponent - exponent / 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(terms: &[f64]) -> f64 {
        let mut sum = Sum::default();
        terms.iter().for_each(|&term| sum.add(term));
        sum.value()
    }

    #[test]
    fn nothing_is_lost_to_the_order_or_the_size_of_the_terms() {
        for term in [0.0, 0.1, -3.5, 5e-324, f64::MIN_POSITIVE, f64::MAX, f64::INFINITY] {
            assert_eq!(sum(&[term]), term);
        }
        assert_eq!(sum(&[1e30, 1.0, -1e30]), 1.0);
        assert_eq!(sum(&[f64::MAX, f64::MAX, -f64::MAX]), f64::MAX);
        assert_eq!(sum(&[0.1, 0.2, 0.3]), sum(&[0.3, 0.2, 0.1]));
    }
}
