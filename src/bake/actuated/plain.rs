//! The paper's form: the change of state as a weighted sum of grown terms.

use super::GOOD_ERROR;
use super::atoms::{Atoms, Role};
use crate::base::{Progress, Result};
use crate::koopman::Model;
use crate::koopman::fit::forward_selection::ForwardSelection;
use crate::koopman::fit::growth::{GrownDictionary, Steps};
use crate::koopman::model::Operator;
use crate::trajectory::Trajectories;

/// Past this many terms, a mass matrix is both cheaper and closer.
const MAX_TERMS: usize = 40;

pub(super) fn fit(atoms: &Atoms, data: &Trajectories, progress: &Progress) -> Result<Model> {
    let steps = Steps::of(&atoms.features, data, usize::MAX);
    let growth = ForwardSelection {
        atoms: &steps.features,
        targets: &steps.changes,
        likely: &[],
        stems: &atoms.stems(|role| role == Role::Action),
        allows: &|product| atoms.allows(product),
        goal: 0.25 * GOOD_ERROR,
        most_terms: MAX_TERMS,
    };
    let grown = growth.run(progress)?;
    let mut dictionary = GrownDictionary::new(&atoms.features);
    let increments = dictionary.spread(&grown);
    Ok(Model::new(data, dictionary.finish()?, atoms.region.clone(), vec![increments], Operator::Pruned))
}
