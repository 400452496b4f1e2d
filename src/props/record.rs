//! What is stored of a bake: its model, if it gave one, and notes on the props that it was tried for.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::variant::{Refusal, Variant};
use crate::bake::influences::Influences;
use crate::bake::{Baked, CheckedModel, Conditions, Findings, Obstacle};
use crate::base::{Result, ensure, files, limits};
use crate::koopman::Model;
use crate::mechanism::linkage::Tuning;

const FORMAT: &str = "bake";
pub(super) const VERSION: u32 = 2;
/// The hex digits of a hash that go into a name: too many for a clash, and few enough for any file system.
const NAME_DIGITS: usize = 16;
/// Notes are laid out on lines down to this depth, which keeps a list of numbers on one.
const NOTES_DEPTH: usize = 3;

pub(super) fn name_of(parts: &[&[u8]]) -> String {
    let mut hasher = blake3::Hasher::new();
    parts.iter().for_each(|part| _ = hasher.update(part));
    hasher.finalize().to_hex()[..NAME_DIGITS].to_owned()
}

/// A model, and a name that is the same wherever it was read from.
#[derive(Clone)]
pub(super) struct NamedModel {
    pub name: String,
    pub baked: Arc<Baked>,
}

impl NamedModel {
    pub fn new(baked: Baked) -> Result<Self> {
        Ok(Self { name: name_of(&[baked.model.to_ron()?.as_bytes()]), baked: Arc::new(baked) })
    }
}

#[derive(Clone, Default)]
pub(super) struct BakeRecord {
    pub model: Option<NamedModel>,
    pub checks: Vec<Check>,
    pub failures: Vec<Failure>,
    pub tunings: Vec<Tuned>,
}

/// A prop that passed the check of the record's model.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Check {
    /// The numbers of its blueprint, here and in the other two.
    pub prop: Vec<f32>,
    pub findings: Findings,
    pub parameters: Vec<f32>,
}

/// A prop that got no model.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Failure {
    prop: Vec<f32>,
    tolerance: f32,
    influences: Option<Influences>,
    /// Another release or seed may do better.
    release: String,
    seed: u64,
    why: String,
}

/// A decorative prop, and what was fitted for it.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Tuned {
    pub prop: Vec<f32>,
    pub tuning: Tuning,
}

impl Check {
    pub fn of(variant: &Variant, checked: &CheckedModel) -> Self {
        let prop = variant.description.values().collect();
        Self { prop, findings: checked.specimen.findings(), parameters: checked.parameters.clone() }
    }
}

impl Failure {
    /// `None` if the cause may be gone in another run.
    pub fn of(variant: &Variant, refusal: &Refusal, seed: u64) -> Option<Self> {
        (!matches!(refusal.obstacle, Obstacle::Failed(_) | Obstacle::TooManyBakes)).then(|| Self {
            prop: variant.description.values().collect(),
            tolerance: variant.tolerance,
            influences: refusal.influences.clone(),
            release: env!("CARGO_PKG_VERSION").into(),
            seed,
            why: refusal.obstacle.to_string(),
        })
    }

    pub fn refusal_of(&self, variant: &Variant, seed: u64) -> Option<Refusal> {
        let is_same = self.release == env!("CARGO_PKG_VERSION")
            && self.seed == seed
            && (variant.is_decorative || variant.tolerance <= self.tolerance)
            && variant.description.has_values(self.prop.iter().copied());
        is_same.then(|| Refusal {
            obstacle: Obstacle::Stored(self.why.clone()),
            influences: self.influences.clone(),
        })
    }
}

/// Version 1 has only the conditions.
#[derive(Serialize, Deserialize)]
#[serde(rename = "Bake", deny_unknown_fields)]
struct Notes {
    format: String,
    version: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    conditions: Option<Conditions>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    checks: Vec<Check>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    failures: Vec<Failure>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    tunings: Vec<Tuned>,
}

/// A record as text.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Written {
    /// `BUILD-CONTENT`. The first part says which props it is for, and the second shows any damage.
    pub name: String,
    pub notes: String,
    /// Empty if there is none.
    pub model: String,
}

impl Written {
    pub fn build(&self) -> &str {
        self.name.split('-').next().unwrap_or_default()
    }

    fn name_for(&self, build: &str) -> String {
        format!("{build}-{}", name_of(&[self.model.as_bytes(), self.notes.as_bytes()]))
    }

    pub fn read(&self) -> Result<BakeRecord> {
        let Notes { conditions, checks, failures, tunings, .. } =
            files::parse_ron(&self.notes, FORMAT, VERSION)?;
        ensure!(
            self.name == self.name_for(self.build()),
            "it or its notes have changed since they were written"
        );
        let model = |conditions| NamedModel::new(Baked::new(Model::from_ron(&self.model)?, conditions)?);
        Ok(BakeRecord { model: conditions.map(model).transpose()?, checks, failures, tunings })
    }
}

fn newest<T: Clone>(list: &[T]) -> Vec<T> {
    list[list.len().saturating_sub(limits::PROP_VARIANTS as usize)..].to_vec()
}

impl BakeRecord {
    pub fn is_empty(&self) -> bool {
        self.model.is_none() && self.failures.is_empty() && self.tunings.is_empty()
    }

    pub fn model_name(&self) -> Option<&str> {
        self.model.as_ref().map(|model| model.name.as_str())
    }

    /// Takes in the notes of another record of the same model.
    pub fn merge(&mut self, other: Self) {
        fn extend<T>(own: &mut Vec<T>, mut other: Vec<T>, is_same: fn(&T, &T) -> bool) {
            other.retain(|other| !own.iter().any(|own| is_same(own, other)));
            own.append(&mut other);
        }
        extend(&mut self.checks, other.checks, |own, other| {
            own.prop == other.prop && own.findings.tolerance == other.findings.tolerance
        });
        extend(&mut self.failures, other.failures, |own, other| {
            own.prop == other.prop && own.seed == other.seed && own.release == other.release
        });
        extend(&mut self.tunings, other.tunings, |own, other| own.prop == other.prop);
    }

    pub fn write(&self, build: &str) -> Result<Written> {
        let baked = self.model.as_ref().map(|model| &model.baked);
        let notes = Notes {
            format: FORMAT.into(),
            version: VERSION,
            conditions: baked.map(|baked| baked.conditions.clone()),
            checks: newest(&self.checks),
            failures: newest(&self.failures),
            tunings: newest(&self.tunings),
        };
        let notes = files::text_of(|text| files::write_ron(text, &notes, NOTES_DEPTH))?;
        let model = baked.map(|baked| baked.model.to_ron()).transpose()?.unwrap_or_default();
        let written = Written { name: String::new(), notes, model };
        Ok(Written { name: written.name_for(build), ..written })
    }
}
