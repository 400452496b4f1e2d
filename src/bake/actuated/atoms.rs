//! The features that a mechanism's equations are made of, and the region in which its data lay.

use super::{Subject, clear_range};
use crate::base::Result;
use crate::koopman::dictionary::features::{Feature, Features, Source};
use crate::koopman::dictionary::sum::VariableSum;
use crate::koopman::fit::forward_selection::Product;
use crate::koopman::model::region::Region;
use crate::mechanism::tree::{JointKind, Tree};
use crate::trajectory::Trajectories;

const MAX_FACTORS: usize = 8;
/// Forces are quadratic in the rates, and an engine's losses cubic.
const MAX_RATES: usize = 3;
const NEVER_VARIED: f64 = 1e-9;
/// The range of a coordinate on which nothing depends.
const ANYWHERE: f64 = 1e9;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// The sine or cosine of the angle in the world that ends at this coordinate, less that of an earlier one.
    Heading {
        of: usize,
        from: Option<usize>,
    },
    Position,
    Rate,
    Action,
    Parameter,
    /// Only there because every state variable needs a feature.
    Unused,
}

/// The coordinates on whose own values a force may depend, as a spring's does.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Positions {
    AsTheTreeSays,
    AllMatter,
}

pub(super) struct Atoms {
    pub features: Features,
    pub roles: Vec<Role>,
    pub region: Region,
}

impl Atoms {
    pub fn of(subject: &Subject, data: &Trajectories, positions: Positions) -> Result<Self> {
        let (sources, roles): (Vec<Source>, Vec<Role>) = sources(subject, positions).into_iter().unzip();
        let raw = sources.iter().map(|&source| Feature { source, center: 0.0, scale: 1.0 });
        let mut features = Features::new(raw.collect(), 0, subject.signature);
        // Unlike a fit to a log, each keeps zero as its centre, where the laws of motion are short.
        let ranges = features.ranges(data);
        for (feature, (low, high)) in features.list.iter_mut().zip(ranges) {
            feature.scale = Some(high.max(-low)).filter(|&reach| reach > NEVER_VARIED).unwrap_or(1.0);
        }
        features.validate()?;

        let mut region = Region { whitening: Vec::new(), ..Region::around(&features, data)? };
        let tree = subject.typical;
        for (index, feature) in features.list.iter().enumerate() {
            let (Source::State(variable) | Source::Angle(variable)) = feature.source else { continue };
            if roles[index] == Role::Unused
                && variable < tree.coordinates()
                && !subject.signature.is_angle(variable)
            {
                region.low[index] = -ANYWHERE / feature.scale;
                region.high[index] = ANYWHERE / feature.scale;
            }
            if let Some((_, limits)) = tree.limits().find(|(coordinate, _)| *coordinate == variable) {
                let [low, high] = clear_range(limits).map(|limit| f64::from(limit) / feature.scale);
                region.confine(index, low, high);
            }
        }
        Ok(Self { features, roles, region })
    }

    pub fn count(&self, product: &[usize], is_counted: impl Fn(Role) -> bool) -> usize {
        product.iter().filter(|&&atom| self.roles.get(atom).copied().is_some_and(&is_counted)).count()
    }

    pub fn allows(&self, product: &[usize]) -> bool {
        product.len() <= MAX_FACTORS
            && self.count(product, |role| role == Role::Unused) == 0
            && self.count(product, |role| role == Role::Rate) <= MAX_RATES
    }

    /// Pairs that help nothing by themselves, and much with a third factor: ω² in ω² sin θ.
    pub fn stems(&self, partners: impl Fn(Role) -> bool) -> Vec<Product> {
        let with = |wanted: &dyn Fn(Role) -> bool| -> Vec<usize> {
            (0..self.roles.len()).filter(|&atom| wanted(self.roles[atom])).collect()
        };
        let partners = with(&|role| matches!(role, Role::Rate | Role::Position) || partners(role));
        let leads = with(&|role| matches!(role, Role::Rate | Role::Position));
        leads
            .iter()
            .flat_map(|&lead| partners.iter().map(move |&other| vec![lead.min(other), lead.max(other)]))
            .collect()
    }
}

fn sources(subject: &Subject, positions: Positions) -> Vec<(Source, Role)> {
    let tree = subject.typical;
    let count = subject.typical.coordinates();
    let mut sources = Vec::new();
    for (index, limb) in tree.limbs.iter().enumerate() {
        let is_held =
            positions == Positions::AllMatter || limb.spring.stiffness != 0.0 || tree.has_servo_on(index);
        for coordinate in limb.coordinates() {
            if limb.angle_coordinate() == Some(coordinate) {
                sources.extend(angle_sources(tree, index, coordinate));
                if is_held || limb.limits.is_some() {
                    sources.push((
                        Source::Angle(coordinate),
                        if is_held { Role::Position } else { Role::Unused },
                    ));
                }
            } else {
                let is_a_lever = limb.kind == JointKind::Slider && tree.turned_by(index).next().is_some();
                let role = if is_held || is_a_lever { Role::Position } else { Role::Unused };
                sources.extend([
                    (Source::State(coordinate), role),
                    (Source::State(count + coordinate), Role::Rate),
                ]);
            }
        }
    }
    let role_of = |index: usize| if index < tree.drives.len() { Role::Action } else { Role::Parameter };
    sources.extend(
        (0..subject.signature.controls().len())
            .map(|index| (Source::Input { index, lag: 0 }, role_of(index))),
    );
    sources
}

/// A limb's angle from the world and from each limb above it, and its spin in the world.
fn angle_sources(tree: &Tree, limb: usize, coordinate: usize) -> Vec<(Source, Role)> {
    let count = tree.coordinates();
    let chain = tree.turned_by(limb).collect::<Vec<_>>();
    let mut sources = Vec::new();
    for length in 1..=chain.len() {
        let [_, sin, cos] = Source::of_sum(VariableSum::of(chain[..length].iter().copied()));
        let role = Role::Heading { of: coordinate, from: chain.get(length).copied() };
        sources.extend([(sin, role), (cos, role)]);
    }
    let [spin, ..] = Source::of_sum(VariableSum::of(chain.iter().map(|angle| count + angle)));
    sources.push((spin, Role::Rate));
    sources.extend((chain.len() > 1).then_some((Source::State(count + coordinate), Role::Unused)));
    sources
}
