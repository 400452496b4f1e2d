//! A dictionary's features for 64 entities at a time, each checked against the trusted region.

use super::lanes::{LANES, Lanes, ZERO, each_lane, map_lanes};
use super::trigonometry::{sin_cos, wrap};
use crate::koopman::dictionary::features::{Feature, Source};
use crate::koopman::dictionary::sum::VariableSum;
use crate::koopman::model::Model;

/// Not zero for each lane that cannot be trusted.
#[repr(C, align(64))]
pub(super) struct Flags(pub [u32; LANES]);

/// Some of a model's features.
#[derive(Clone, Debug)]
pub(super) struct FeatureList(Vec<KernelFeature>);

#[derive(Clone, Copy, Debug)]
struct KernelFeature {
    source: Source,
    /// Where its value lands.
    slot: usize,
    center: f32,
    inverse_scale: f32,
    /// The trusted interval of the scaled value.
    middle: f32,
    half_width: f32,
    /// Whether it is a sine, and the next one the cosine of the same angle.
    leads_pair: bool,
}

/// The rows of input that a model takes with so many of its earlier steps.
pub(super) fn input_rows(model: &Model, delays: usize) -> usize {
    let inputs = model.signature.input_columns().len();
    inputs + delays * (model.signature.state().len() + inputs)
}

impl FeatureList {
    /// All of them, trusted within the region times `margin`.
    pub fn of(model: &Model, margin: f64) -> Self {
        let feature = |(index, feature): (usize, &Feature)| {
            let (middle, half_width) = model.region.interval(index, margin);
            let earlier =
                |lag: usize, row: usize| Source::Input { index: input_rows(model, lag - 1) + row, lag: 0 };
            KernelFeature {
                source: match feature.source {
                    Source::Change { variable, lag } => earlier(lag, variable),
                    Source::Input { index, lag: lag @ 1.. } => {
                        earlier(lag, model.signature.state().len() + index)
                    }
                    source => source,
                },
                slot: index + 1,
                center: feature.center as f32,
                inverse_scale: feature.scale.recip() as f32,
                middle: middle as f32,
                half_width: half_width as f32,
                leads_pair: false,
            }
        };
        Self::paired(model.dictionary.features.list.iter().enumerate().map(feature).collect())
    }

    fn paired(mut features: Vec<KernelFeature>) -> Self {
        for index in 0..features.len() {
            features[index].leads_pair =
                match (features[index].source, features.get(index + 1).map(|next| next.source)) {
                    (Source::Sin(angle), Some(Source::Cos(other))) => angle == other,
                    (Source::SinOf(angle), Some(Source::CosOf(other))) => angle == other,
                    _ => false,
                };
        }
        Self(features)
    }

    /// Those that can be outside the region, and the inputs.
    pub fn bounded(&self) -> Self {
        Self::paired(self.0.iter().copied().filter(|feature| !feature.is_always_inside()).collect())
    }

    /// Those of the state whose slots are wanted.
    pub fn of_state(&self, is_wanted: impl Fn(usize) -> bool) -> Self {
        let is_kept = |feature: &KernelFeature| {
            !matches!(feature.source, Source::Input { .. }) && is_wanted(feature.slot)
        };
        Self::paired(self.0.iter().copied().filter(is_kept).collect())
    }

    /// Hands `keep` each slot's values, and marks the lanes that are outside, as NaN is.
    #[inline(always)]
    pub fn evaluate(
        &self,
        state: &[Lanes],
        input: &[Lanes],
        outside: &mut Flags,
        mut keep: impl FnMut(usize, Lanes),
    ) {
        let mut features = self.0.iter();
        while let Some(feature) = features.next() {
            let center = feature.center;
            let angle = match feature.source {
                Source::Sin(variable) | Source::Cos(variable) => state[variable],
                Source::SinOf(sum) | Source::CosOf(sum) => add_up(sum, state),
                source => {
                    let offsets = match source {
                        Source::State(variable) => map_lanes(&state[variable], |value| value - center),
                        Source::Angle(variable) => map_lanes(&state[variable], |angle| wrap(angle - center)),
                        Source::Input { index, .. } => map_lanes(&input[index], |value| value - center),
                        Source::Sum(sum) => map_lanes(&add_up(sum, state), |value| value - center),
                        _ => Lanes([f32::NAN; LANES]),
                    };
                    keep(feature.slot, feature.scale(offsets, outside));
                    continue;
                }
            };
            let mut sines = ZERO;
            let mut cosines = ZERO;
            each_lane(
                #[inline(always)]
                |lane| (sines.0[lane], cosines.0[lane]) = sin_cos(angle.0[lane]),
            );
            let is_sine = matches!(feature.source, Source::Sin(_) | Source::SinOf(_));
            if is_sine {
                keep(feature.slot, feature.scale(map_lanes(&sines, |sine| sine - center), outside));
            }
            let cosine =
                if feature.leads_pair { features.next() } else { Some(feature).filter(|_| !is_sine) };
            if let Some(feature) = cosine {
                keep(
                    feature.slot,
                    feature.scale(map_lanes(&cosines, |cosine| cosine - feature.center), outside),
                );
            }
        }
    }
}

impl KernelFeature {
    /// As a sine or a cosine is, of an angle that went all the way round.
    fn is_always_inside(&self) -> bool {
        let is_inside =
            |value: f32| ((value - self.center) * self.inverse_scale - self.middle).abs() <= self.half_width;
        matches!(self.source, Source::Sin(_) | Source::Cos(_) | Source::SinOf(_) | Source::CosOf(_))
            && is_inside(-1.0)
            && is_inside(1.0)
    }

    #[inline(always)]
    fn scale(&self, mut values: Lanes, outside: &mut Flags) -> Lanes {
        let Self { inverse_scale, middle, half_width, .. } = *self;
        each_lane(|lane| {
            values.0[lane] *= inverse_scale;
            let inside = (values.0[lane] - middle).abs() <= half_width;
            outside.0[lane] |= u32::from(!inside);
        });
        values
    }
}

#[inline(always)]
fn add_up(sum: VariableSum, state: &[Lanes]) -> Lanes {
    let mut total = ZERO;
    sum.for_each_part(
        #[inline(always)]
        |variable, sign| {
            let part = &state[variable];
            each_lane(|lane| total.0[lane] += sign * part.0[lane]);
        },
    );
    total
}
