//! Gives a fitted model the region in which it can be trusted.

use super::baked::{Baked, Conditions};
use super::excite::Recording;
use super::fit::{Fit, Role};
use super::obstacle::Obstacle;
use super::verify::{self, ProbedSpecimen, Release};
use crate::base::Progress;

/// A model whose long runs cost it more of its region than this is fitted once more.
const MIN_KEPT: f32 = 0.6;
/// How far a parameter or a phase may go. Both span ±1, and a prop may be a little unlike those that were shaken.
const PARAMETER_REACH: f64 = 1.1;
/// Long runs start this far out in the region, since a small swing may drift where a wide one does not.
const RELEASE_DISTANCES: [f64; 3] = [1.0, 0.6, 0.3];
/// After a failed run the region shrinks to this share of the run's distance, which leaves that swing well outside.
const TRIMMED_TO: f64 = 0.75;
/// After this many trims, little of the region is left.
const MAX_TRIMS: usize = 6;

pub(super) struct Check<'a> {
    pub subjects: &'a [ProbedSpecimen<'a>],
    /// The region's shape comes from the first, and its size from the second.
    pub choosing: &'a [Recording],
    pub held_out: &'a [Recording],
    pub progress: &'a Progress,
}

struct CheckResult {
    /// `None` if even its smallest swings drift.
    baked: Option<Baked>,
    /// The held-out runs that start in its region, and their share of those that did before its long runs.
    trusted: usize,
    kept: f32,
}

impl Check<'_> {
    pub fn fit_until_trusted(&self, fit: Fit, conditions: Conditions) -> Result<Baked, Obstacle> {
        let first = self.fit_and_trust(&fit, conditions.clone())?;
        // A descent may end on a model whose rest is slightly unstable, and another seldom does.
        let second =
            (first.kept < MIN_KEPT).then(|| self.fit_and_trust(&Fit { seed: !fit.seed, ..fit }, conditions));
        let better = second.and_then(Result::ok).filter(|second| second.trusted > first.trusted);
        better.unwrap_or(first).baked.ok_or(Obstacle::Drifts)
    }

    fn fit_and_trust(&self, fit: &Fit, conditions: Conditions) -> Result<CheckResult, Obstacle> {
        let (mut model, roles) = fit.run(self.progress)?;
        model.basis = Some(fit.modes.basis.clone());
        self.progress.begin("checking", 1)?;
        let mut baked = Baked::new(model, conditions)?;
        let mut region = baked.model.region.clone();
        for (feature, role) in roles.iter().enumerate() {
            // Rest is always inside.
            let reach = if role.is_zero_at_rest() {
                region.high[feature].max(-region.low[feature])
            } else {
                PARAMETER_REACH
            };
            region.low[feature] = -reach;
            region.high[feature] = reach;
        }
        let bounding: Vec<bool> = roles.iter().map(|role| role.is_zero_at_rest()).collect();
        let region = region.shaped_by(&verify::runs(&baked, self.subjects, self.choosing), &bounding);
        let runs = verify::runs(&baked, self.subjects, self.held_out);
        baked.model.region = region.and_then(|region| region.sized_by(&runs)).ok_or(Obstacle::Inaccurate)?;

        let inside =
            |baked: &Baked| runs.iter().filter(|run| baked.model.region.error_within(run).is_some()).count();
        let before = inside(&baked);
        let baked = Baked::new(baked.model, baked.conditions)?;
        let baked = if roles.contains(&Role::Phase) { Some(baked) } else { self.trim_to_long_runs(baked)? };
        let trusted = baked.as_ref().map_or(0, inside);
        Ok(CheckResult { baked, trusted, kept: trusted as f32 / before.max(1) as f32 })
    }

    /// Shrinks the trusted region until the swings in it keep their size.
    fn trim_to_long_runs(&self, mut baked: Baked) -> Result<Option<Baked>, Obstacle> {
        for _ in 0..MAX_TRIMS {
            self.progress.check()?;
            let mut releases = RELEASE_DISTANCES
                .into_iter()
                .filter_map(|distance| Release::widest(&baked, self.subjects, self.held_out, distance));
            let Some(failed) = releases.find(|release| !release.keeps_its_size(&baked)) else {
                return Ok(Some(baked));
            };
            baked.model.region = baked.model.region.scaled(TRIMMED_TO * failed.distance);
            baked = Baked::new(baked.model, baked.conditions)?;
        }
        Ok(None)
    }
}
