//! A weighted choice whose weights the seed has skewed, so that each seed leans hard on a few things.

use fastrand::Rng;

#[derive(Clone, Debug)]
pub struct Mix<T>(Vec<(T, u32)>);

impl<T: Copy> Mix<T> {
    /// The first choice keeps at least its usual weight.
    pub fn skewed(rng: &mut Rng, usual: &[(T, u32)]) -> Self {
        let skew = |&(choice, weight): &(T, u32)| (choice, weight * [0, 1, 1, 2, 4][rng.usize(..5)]);
        let mut weights: Vec<_> = usual.iter().map(skew).collect();
        weights[0].1 = weights[0].1.max(usual[0].1);
        Self(weights)
    }

    pub fn draw(&self, rng: &mut Rng) -> T {
        let mut left = rng.u32(..self.0.iter().map(|(_, weight)| weight).sum::<u32>());
        for &(choice, weight) in &self.0 {
            match left.checked_sub(weight) {
                Some(rest) => left = rest,
                None => return choice,
            }
        }
        unreachable!("the draw is below the sum of the weights")
    }
}
