use pulp::Simd;

use super::weights::Weights;
use crate::base::simd::{LANES, Lanes, ZERO};
use crate::koopman::algebra::rows_of;
use crate::koopman::model::basis::Basis;

/// A basis's read-out, for 64 entities at a time.
#[derive(Clone, Debug)]
pub(crate) struct Readout(Weights);

impl Readout {
    pub fn new(basis: &Basis) -> Self {
        Self(Weights::new(&rows_of(&basis.readout), &(0..basis.readout.ncols()).collect::<Vec<_>>()))
    }

    /// `variables` holds the state and then the input. `coordinates` may gain a few idle rows.
    #[inline(always)]
    pub fn apply<S: Simd>(&self, simd: S, variables: &[Lanes], coordinates: &mut Vec<Lanes>) {
        coordinates.resize(self.0.padded_rows(), ZERO);
        self.0.apply(simd, variables, coordinates, LANES);
    }
}
