//! Delays that are drawn as they are used.

use std::ops::Range;

use rand::Rng;
use rand_distr::{Distribution, Exp1};

use crate::basics::random::Random;

/// A fixed or a random delay: a number, an [`Exponential`], a range to draw from evenly, or a reference to any of the
/// [`distributions`](crate::distributions).
pub trait Delay {
    /// Draws it from an LP's generator.
    fn draw(self, rng: &mut Random) -> f64;
}

/// An exponentially distributed delay with this mean.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Exponential(pub f64);

impl Delay for Exponential {
    #[inline(always)]
    fn draw(self, rng: &mut Random) -> f64 {
        self.0 * Distribution::<f64>::sample(&Exp1, rng)
    }
}

impl Delay for f64 {
    #[inline(always)]
    fn draw(self, _: &mut Random) -> f64 {
        self
    }
}

impl Delay for Range<f64> {
    #[inline(always)]
    fn draw(self, rng: &mut Random) -> f64 {
        self.start + (self.end - self.start) * rng.random::<f64>()
    }
}

impl<D: Distribution<f64>> Delay for &D {
    #[inline(always)]
    fn draw(self, rng: &mut Random) -> f64 {
        self.sample(rng)
    }
}
