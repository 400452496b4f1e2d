//! Between recorded motion and a growth: the samples that go in, and the dictionary that comes out.

use super::forward_selection::{ForwardSelection, Product};
use crate::base::{Progress, Result};
use crate::koopman::algebra::Matrix;
use crate::koopman::dictionary::features::{Feature, FeatureChoice, Features, Source, Window};
use crate::koopman::dictionary::sum::VariableSum;
use crate::koopman::dictionary::{Dictionary, Term, monomials};
use crate::trajectory::Trajectories;

/// With more angles than these, their pairs make too many atoms to search in seconds.
const GROWN_ANGLES: std::ops::RangeInclusive<usize> = 2..=4;
const MAX_GROWN_VARIABLES: usize = 16;
const MAX_GROWN_STEPS: usize = 4_000;
const MAX_GROWN_TERMS: usize = 160;
const MAX_FACTORS: usize = 8;
const GOAL: f64 = 1e-3;

/// A row for each step.
pub(crate) struct Steps {
    pub features: Matrix,
    pub changes: Matrix,
    actions: Vec<usize>,
}

impl Steps {
    /// At most about so many, taken evenly.
    pub fn of(features: &Features, data: &Trajectories, most: usize) -> Self {
        let all = data
            .episodes()
            .iter()
            .flat_map(|episode| (features.delays..episode.steps()).map(move |row| (episode, row)));
        let steps: Vec<_> = all.step_by(data.pairs().div_ceil(most).max(1)).collect();
        let mut values = Matrix::zeros(features.list.len(), steps.len());
        for (&(episode, row), mut column) in steps.iter().zip(values.column_iter_mut()) {
            features.evaluate(Window::ending_at(episode, row, features.delays), column.as_mut_slice());
        }
        let changes = Matrix::from_fn(steps.len(), data.signature().state().len(), |step, variable| {
            let (episode, row) = steps[step];
            features.difference(variable, episode.state(row + 1)[variable], episode.state(row)[variable])
        });
        let actions =
            steps.iter().map(|(episode, row)| data.signature().operator_for(episode.input(*row))).collect();
        Self { features: values.transpose(), changes, actions }
    }
}

/// The constant and the features, as in every dictionary, and then the products that are asked for.
pub(crate) struct GrownDictionary {
    features: Features,
    terms: Vec<Term>,
}

impl GrownDictionary {
    pub fn new(features: &Features) -> Self {
        Self { features: features.clone(), terms: monomials(features.list.len(), 1) }
    }

    pub fn place_of(&mut self, product: Product) -> usize {
        let term = Term::Monomial(product);
        self.terms.iter().position(|known| *known == term).unwrap_or_else(|| {
            self.terms.push(term);
            self.terms.len() - 1
        })
    }

    /// Adds a growth's terms, and returns its weights over the whole dictionary.
    #[cfg(feature = "rapier")]
    pub fn spread(&mut self, grown: &super::forward_selection::Selected) -> Matrix {
        let places: Vec<usize> = grown.terms.iter().map(|term| self.place_of(term.clone())).collect();
        let mut weights = Matrix::zeros(grown.weights.nrows(), self.terms.len());
        places
            .into_iter()
            .zip(grown.weights.column_iter())
            .for_each(|(place, column)| weights.set_column(place, &column));
        weights
    }

    pub fn finish(self) -> Result<Dictionary> {
        Dictionary::new(self.features, self.terms)
    }
}

/// A dictionary for data of a few angles, with no word on how their joints hang together. `None` for other data.
pub(super) fn grow_for_angles(
    data: &Trajectories,
    most_terms: usize,
    progress: &Progress,
) -> Result<Option<Dictionary>> {
    let signature = data.signature();
    let width = signature.state().len();
    let angles: Vec<usize> = (0..width).filter(|&variable| signature.is_angle(variable)).collect();
    if !GROWN_ANGLES.contains(&angles.len())
        || width + signature.controls().len() > MAX_GROWN_VARIABLES
        || data.pairs() == 0
    {
        return Ok(None);
    }
    progress.begin("growing a dictionary", 1)?;
    let mut features =
        Features::plan(data, FeatureChoice { delays: 0, always_trigonometric: true, scaled: true });
    let is_plain = |&feature: &usize| matches!(features.list[feature].source, Source::State(_));
    let plain: Vec<usize> = (0..features.list.len()).filter(is_plain).collect();
    for (index, &later) in angles.iter().enumerate() {
        for earlier in 0..index {
            // Joint angles add up along a chain, and angles in the world are told apart by their differences.
            let run = VariableSum::of(angles[earlier..=index].iter().copied());
            let difference = VariableSum::of([later]).minus(VariableSum::of([angles[earlier]]));
            let sources =
                [run, difference].into_iter().flat_map(|sum| [Source::SinOf(sum), Source::CosOf(sum)]);
            features.list.extend(sources.map(|source| Feature { source, center: 0.0, scale: 1.0 }));
        }
    }
    features.scale_to(data);
    features.validate()?;

    let steps = Steps::of(&features, data, MAX_GROWN_STEPS);
    // Each action has weights of its own, so a term that matters only together with the action must be found too.
    let action = features.list.len();
    let atoms = Matrix::from_fn(steps.actions.len(), action + 1, |step, atom| {
        if atom < action { steps.features[(step, atom)] } else { steps.actions[step] as f64 }
    });
    let stems: Vec<Product> = plain
        .iter()
        .flat_map(|&first| {
            plain.iter().filter(move |&&second| first <= second).map(move |&second| vec![first, second])
        })
        .collect();
    let growth = ForwardSelection {
        atoms: &atoms,
        targets: &steps.changes,
        likely: &[],
        stems: &stems,
        allows: &|product| product.len() <= MAX_FACTORS,
        goal: GOAL,
        most_terms: most_terms.min(MAX_GROWN_TERMS),
    };
    let mut dictionary = GrownDictionary::new(&features);
    for mut term in growth.run(progress)?.terms {
        term.retain(|&atom| atom < action);
        dictionary.place_of(term);
    }
    dictionary.finish().map(Some)
}
