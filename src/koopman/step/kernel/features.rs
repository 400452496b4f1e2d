//! A dictionary's features for 64 entities at a time, each checked against the trusted region.

use crate::base::simd::{LANES, Lanes, ZERO, each_lane, sin_cos, wrap};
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
    /// The trusted interval of its source. An angle's is counted from its centre.
    middle: f32,
    half_width: f32,
    /// Whether its value is wanted, and not only checked.
    is_kept: bool,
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
            let origin = if matches!(feature.source, Source::Angle(_)) { 0.0 } else { feature.center };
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
                middle: (origin + middle * feature.scale) as f32,
                half_width: (half_width * feature.scale.abs()) as f32,
                is_kept: true,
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

    /// Those that can be outside the region. Only the inputs among them are kept.
    pub fn bounded(&self) -> Self {
        let bounded = self.0.iter().filter(|feature| !feature.is_always_inside());
        Self::paired(
            bounded.map(|&feature| KernelFeature { is_kept: feature.is_input(), ..feature }).collect(),
        )
    }

    /// Those of the state whose slots are wanted.
    pub fn of_state(&self, is_wanted: impl Fn(usize) -> bool) -> Self {
        let is_listed = |feature: &KernelFeature| !feature.is_input() && is_wanted(feature.slot);
        Self::paired(self.0.iter().copied().filter(is_listed).collect())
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
                    let (values, center) = match source {
                        Source::State(variable) => (state[variable], center),
                        Source::Angle(variable) => (state[variable].map(|angle| wrap(angle - center)), 0.0),
                        Source::Input { index, .. } => (input[index], center),
                        Source::Sum(sum) => (add_up(sum, state), center),
                        _ => (Lanes([f32::NAN; LANES]), center),
                    };
                    feature.take(&values, center, outside, &mut keep);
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
                feature.take(&sines, center, outside, &mut keep);
            }
            let cosine =
                if feature.leads_pair { features.next() } else { Some(feature).filter(|_| !is_sine) };
            if let Some(feature) = cosine {
                feature.take(&cosines, feature.center, outside, &mut keep);
            }
        }
    }
}

impl KernelFeature {
    /// As a sine or a cosine is, of an angle that went all the way round.
    fn is_always_inside(&self) -> bool {
        matches!(self.source, Source::Sin(_) | Source::Cos(_) | Source::SinOf(_) | Source::CosOf(_))
            && self.holds(-1.0)
            && self.holds(1.0)
    }

    fn is_input(&self) -> bool {
        matches!(self.source, Source::Input { .. })
    }

    #[inline(always)]
    fn holds(self, value: f32) -> bool {
        (value - self.middle).abs() <= self.half_width
    }

    #[inline(always)]
    fn take(self, values: &Lanes, center: f32, outside: &mut Flags, keep: &mut impl FnMut(usize, Lanes)) {
        // All ones, as a comparison leaves them.
        each_lane(|lane| outside.0[lane] |= u32::from(!self.holds(values.0[lane])).wrapping_neg());
        if self.is_kept {
            keep(self.slot, values.map(|value| (value - center) * self.inverse_scale));
        }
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
