//! Checks that need no data: short runs from states near the middle of the trusted region.

use crate::base::{Error, Random, Result};
use crate::koopman::model::Model;
use crate::koopman::step::rollout::Rollout;

const RUNS: usize = 16;
const STEPS: usize = 20;

impl Model {
    /// Without data, tries short runs of this model beside those of `original`, which it was
    /// compressed from.
    ///
    /// Fails if one diverges, or if they miss half of the motion that the original makes.
    pub fn check_against(&self, original: &Model) -> Result<()> {
        let same_system = (&self.signature, self.delays()) == (&original.signature, original.delays());
        if !same_system {
            return Err(Error::Mismatch("the two models are not of the same system".into()));
        }
        let (features, region, width) =
            (&original.dictionary.features, &original.region, self.signature.state().len());
        let (mut random, mut rollouts) = (Random::new(0), [self, original].map(Rollout::new));
        let (mut missed, mut moved, mut diverged) = (vec![0.0; width], vec![0.0; width], 0);
        for _ in 0..RUNS {
            let mut near_middle = |feature: usize| {
                region.mean[feature] + region.interval(feature, 0.2).1 * f64::from(random.between(-1.0, 1.0))
            };
            let values: Vec<f64> = (0..features.list.len()).map(&mut near_middle).collect();
            let start: Vec<f64> =
                (0..width).map(|variable| features.decode(variable, |feature| values[feature])).collect();
            let inputs: Vec<f64> = (0..STEPS + self.delays())
                .flat_map(|step| original.typical_input(step % self.signature.operators()))
                .collect();
            let [ours, theirs] = rollouts
                .each_mut()
                .map(|rollout| rollout.run(&start.repeat(self.delays() + 1), &inputs, STEPS));
            diverged += usize::from(ours.len() < STEPS * width);
            for (index, (&ours, &theirs)) in ours.iter().zip(&theirs).enumerate() {
                missed[index % width] += features.difference(index % width, ours, theirs).powi(2);
                moved[index % width] +=
                    features.difference(index % width, theirs, start[index % width]).powi(2);
            }
        }
        if diverged > 0 {
            return Err(Error::Numerical(format!(
                "the model diverges within {STEPS} steps on {diverged} of {RUNS} trial runs"
            )));
        }
        match (0..width).find(|&variable| missed[variable] > 0.25 * moved[variable] + 1e-20) {
            Some(variable) => Err(Error::Numerical(format!(
                "the model diverges from the original in `{}` within {STEPS} steps",
                self.signature.state()[variable]
            ))),
            None => Ok(()),
        }
    }
}
