//! Gives out an environment's rows, and keeps what each name means: at a start, before a step and after it.

use std::collections::BTreeMap;
use std::f32::consts::TAU;

use crate::base::simd::{LANES, Lanes};
use crate::base::text::did_you_mean;
use crate::base::{Error, Random, Result, limits};
use crate::envs::description::located::{Checked, Entries, Located, Mistake, Quantity};
use crate::envs::description::{Amount, Name};
use crate::expression::{Binary, Graph, Names, Program, Scope, Value, is_reserved};
use crate::rl::Actuator;
use crate::trajectory::Signature;

/// A row of pins that leaves each environment to its own draw.
pub(in crate::envs) const UNPINNED: Lanes = Lanes([f32::NAN; LANES]);

/// A parameter or a goal that is drawn for each episode.
#[derive(Clone, Debug)]
pub(crate) struct Drawn {
    pub name: String,
    pub row: usize,
    /// Its lowest and its highest draw.
    #[cfg_attr(not(feature = "viewer"), expect(dead_code, reason = "only the game has sliders"))]
    pub range: [f32; 2],
}

pub(super) struct Builder<'g> {
    pub graph: &'g Graph,
    /// Each row's value at a start.
    pub starts: Vec<Value<'g>>,
    pub at_start: Names<'g>,
    pub before_step: Names<'g>,
    pub after_step: Names<'g>,
    pub drawn: Vec<Drawn>,
    demands: Vec<Located<Demand<'g>>>,
    /// How the scene defines a name, for a policy to remember. It may use other names.
    pub meanings: BTreeMap<String, String>,
    /// What is allowed, and most likely not meant.
    pub warnings: Vec<Mistake>,
}

/// What a task needs to know of the thing that moves.
pub(super) struct PlantOutline {
    pub signature: Signature,
    /// The state's names, as expressions spell them.
    pub state: Vec<String>,
    /// The range in which each state variable may start.
    pub start_limits: Vec<Option<[f32; 2]>>,
    pub actuators: Vec<Actuator>,
    pub action_rows: Vec<usize>,
    /// What is observed beside the state and the goals, unless the task says otherwise.
    pub also_observed: Vec<String>,
    /// The largest size of each state variable.
    pub reaches: Vec<f32>,
    /// For each state variable, the factor from its row to the scene's unit.
    pub units: Vec<f32>,
}

struct Demand<'g> {
    what: String,
    value: Value<'g>,
    allowed: Allowed,
}

/// What the scene's numbers must be in every episode.
#[derive(Debug)]
pub(super) struct Demands {
    values: Program,
    rules: Vec<(String, Allowed)>,
}

impl Demands {
    /// The first that some lane of a block does not meet, and what it must be.
    fn unmet(&self, rows: &[Lanes]) -> Option<(usize, String, f32)> {
        let mut registers = Vec::new();
        let values = self.values.run(rows, rows, &mut registers);
        self.rules.iter().zip(values.iter()).enumerate().find_map(|(index, ((what, allowed), values))| {
            let (words, found) =
                values.0.iter().find_map(|&found| Some((allowed.complaint(found)?, found)))?;
            Some((index, format!("{what} must be {words}"), found))
        })
    }

    pub fn check(&self, rows: &[Lanes]) -> Result<()> {
        self.unmet(rows)
            .map_or(Ok(()), |(_, rule, found)| Err(Error::Invalid(format!("{rule}, and would be {found}"))))
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Allowed {
    /// Far outside these, Rapier's f32 arithmetic breaks down.
    Positive,
    NotNegative,
    Any,
    Within([f32; 2]),
}

impl Allowed {
    fn complaint(self, value: f32) -> Option<String> {
        let (range, words) = match self {
            Self::Positive => (1e-9..=1e9, "above 0 (from 1e-9 to 1e9)".into()),
            Self::NotNegative => (0.0..=1e9, "from 0 to 1e9".into()),
            Self::Any => (-1e9..=1e9, "a number within ±1e9".into()),
            Self::Within([low, high]) => (low..=high, format!("from {low} to {high}")),
        };
        (!range.contains(&value)).then_some(words)
    }
}

/// The time in a step. A model that was fitted without a clock counts its steps.
pub(super) fn seconds(signature: &Signature) -> f32 {
    signature.time_step().unwrap_or(1.0) as f32
}

pub(super) fn check_count<T>(what: &'static str, entries: &[T]) -> Checked<()> {
    Ok(limits::check(what, entries.len(), limits::SCENE_ENTRIES)?)
}

/// The place of a name among the known ones.
pub(super) fn find<'a>(
    name: &Name,
    what: &str,
    known: impl Iterator<Item = &'a str> + Clone,
) -> Checked<usize> {
    known.clone().position(|known| known == name.value).ok_or_else(|| {
        name.mistake(format!("there is no {what} `{}`{}", name.value, did_you_mean(&name.value, known)))
    })
}

/// Refuses a field that is there, and would do nothing.
pub(super) fn refuse<T>(field: &Option<Located<T>>, name: &str, why: &str) -> Checked<()> {
    field.as_ref().map_or(Ok(()), |field| Err(field.mistake(format!("`{name}` {why}"))))
}

/// Refuses a count that is past its limit, at the first thing that is too much.
pub(super) fn check_limit<T>(
    place: &Located<T>,
    what: &'static str,
    count: usize,
    limit: u64,
) -> Checked<()> {
    limits::check(what, count, limit).map_err(|error| place.mistake(error))
}

pub(super) fn check_spelling(name: &Name) -> Checked<()> {
    let text = &name.value;
    let is_word = text.starts_with(|first: char| first.is_alphabetic() || first == '_')
        && text.chars().all(|character| character.is_alphanumeric() || character == '_');
    name.ensure(
        is_word,
        format!("`{text}` cannot be a name: use letters, digits and `_`, with no digit first"),
    )?;
    name.ensure(
        !is_reserved(text),
        format!("`{text}` has a meaning of its own in expressions; take another name"),
    )
}

impl<'g> Builder<'g> {
    pub fn new(graph: &'g Graph) -> Self {
        Self {
            graph,
            starts: Vec::new(),
            at_start: Names::new(),
            before_step: Names::new(),
            after_step: Names::new(),
            drawn: Vec::new(),
            demands: Vec::new(),
            meanings: BTreeMap::new(),
            warnings: Vec::new(),
        }
    }

    pub fn add_row(&mut self, start: Value<'g>) -> Value<'g> {
        self.starts.push(start);
        self.graph.row(self.starts.len() - 1)
    }

    pub fn declare(&mut self, name: &Name, before: Value<'g>, after: Value<'g>) -> Checked<()> {
        let is_new = self.before_step.insert(name.value.clone(), before).is_none();
        self.after_step.insert(name.value.clone(), after);
        name.ensure(is_new, format!("the name `{}` is used twice", name.value))
    }

    /// Warns of an angle that is more than a turn.
    pub fn suspect_degrees(&mut self, name: &Name, what: &str, angles: impl IntoIterator<Item = f32>) {
        if let Some(angle) = angles.into_iter().find(|angle| angle.abs() > 1.01 * TAU) {
            self.warnings.push(name.mistake(format!(
                "{what} `{}` reaches {angle}, and angles are in radians; for degrees write \"{angle} * pi / 180\"",
                name.value
            )));
        }
    }

    /// The number, or those ends of the range, that are the same in every episode.
    pub fn constant_ends(&self, amount: &Amount) -> Vec<f32> {
        let constant =
            |end: &Quantity| evaluate(&amount.with(end.clone()), self.scope_at_start()).ok()?.as_constant();
        match &amount.value {
            Quantity::Range(low, high) => [low, high].into_iter().filter_map(|end| constant(end)).collect(),
            number => constant(number).into_iter().collect(),
        }
    }

    pub fn scope_at_start(&self) -> Scope<'_, 'g> {
        Scope { graph: self.graph, names: &self.at_start, after_step: None }
    }

    pub fn scope_before_step(&self) -> Scope<'_, 'g> {
        Scope { graph: self.graph, names: &self.before_step, after_step: Some(&self.after_step) }
    }

    pub fn scope_after_step(&self) -> Scope<'_, 'g> {
        Scope { names: &self.after_step, ..self.scope_before_step() }
    }

    /// Declares a parameter or a goal. One that is drawn gets a row, and any other is only a name.
    pub fn declare_for_episode(&mut self, name: &Name, amount: &Amount) -> Checked<Value<'g>> {
        let draws = self.graph.draws();
        let mut start = evaluate(amount, self.scope_at_start())?;
        let value = if start.as_constant().is_some() {
            start
        } else if self.graph.draws() == draws {
            evaluate(amount, self.scope_before_step())?
        } else {
            start = self.draw_into(self.starts.len(), name, start);
            self.add_row(start)
        };
        self.demand(amount, &format!("`{}`", name.value), value, Allowed::Any);
        self.at_start.insert(name.value.clone(), start);
        self.declare(name, value, value).map(|()| value)
    }

    /// Returns the row's value at a start. There a row is read as its pin.
    pub fn draw_into(&mut self, row: usize, name: &Name, draw: Value<'g>) -> Value<'g> {
        self.drawn.push(Drawn { name: name.value.clone(), row, range: [0.0; 2] });
        self.graph.row(row).with(Binary::Otherwise, draw)
    }

    pub fn declare_all_for_episode(&mut self, what: &'static str, entries: &Entries) -> Checked<()> {
        check_count(what, entries)?;
        entries.iter().try_for_each(|(name, amount)| {
            check_spelling(name)?;
            if let Quantity::Expression(text) = &amount.value {
                self.meanings.insert(name.value.clone(), text.clone());
            }
            self.declare_for_episode(name, amount).map(drop)
        })
    }

    /// A number that is the same in every episode.
    pub fn constant(&self, amount: &Amount, what: &str, allowed: Allowed) -> Checked<f32> {
        let number = evaluate(amount, self.scope_at_start())?.as_constant();
        let number =
            number.ok_or_else(|| amount.mistake(format!("{what} cannot differ between episodes")))?;
        match allowed.complaint(number) {
            Some(words) => Err(amount.mistake(format!("{what} must be {words}, and is {number}"))),
            None => Ok(number),
        }
    }

    pub fn constant_range(&self, range: &Amount, what: &str, allowed: Allowed) -> Checked<[f32; 2]> {
        let Quantity::Range(low, high) = &range.value else {
            return Err(range.mistake(format!("{what} needs two ends: (low, high)")));
        };
        let low = self.constant(&range.with(Quantity::clone(low)), what, allowed)?;
        let high = self.constant(&range.with(Quantity::clone(high)), what, allowed)?;
        range.ensure(low < high, format!("{what} must have its low end first, and is ({low}, {high})"))?;
        Ok([low, high])
    }

    pub fn actuator(
        &self,
        name: &Name,
        range: Option<&Amount>,
        values: Option<&Located<Vec<Quantity>>>,
    ) -> Checked<Actuator> {
        let actuator = match (range, values) {
            (Some(range), None) => {
                let [low, high] = self.constant_range(range, "`range`", Allowed::Any)?;
                Actuator::between(&name.value, low, high)
            }
            (None, Some(values)) => {
                let value =
                    |value: &Quantity| self.constant(&values.with(value.clone()), "`values`", Allowed::Any);
                Actuator::one_of(&name.value, values.value.iter().map(value).collect::<Checked<Vec<_>>>()?)
            }
            _ => return Err(name.mistake(format!("`{}` needs either `range` or `values`", name.value))),
        };
        actuator.validate().map(|()| actuator).map_err(|error| name.mistake(error))
    }

    /// Notes what a value must be in every episode, to be checked once all the rows are known.
    pub fn demand<T>(&mut self, place: &Located<T>, what: &str, value: Value<'g>, allowed: Allowed) {
        self.demands.push(place.with(Demand { what: what.into(), value, allowed }));
    }

    pub fn demands(&self) -> Demands {
        let demands = || self.demands.iter().map(|demand| &demand.value);
        Demands {
            values: Program::of(&demands().map(|demand| demand.value).collect::<Vec<_>>()),
            rules: demands().map(|demand| (demand.what.clone(), demand.allowed)).collect(),
        }
    }

    /// The most that one of the mechanism's numbers comes to.
    pub fn largest(&self, value: Value<'g>) -> Checked<f32> {
        if let Some(number) = value.as_constant() {
            return Ok(number);
        }
        let rows = self.trial_rows(&Program::of(&self.starts))?;
        Ok(Program::of(&[value]).run(&rows, &rows, &mut Vec::new()).get(0).0.into_iter().fold(0.0, f32::max))
    }

    /// A block of starts, of which the first two have every draw at its lowest and at its highest. Fails if a
    /// demand is not met in one.
    pub fn trial_rows(&self, start: &Program) -> Checked<Vec<Lanes>> {
        let mut random = Random::new(0);
        let mut draw = |lane: usize| match lane {
            0 | 1 => lane as f32,
            _ if lane < LANES / 2 => random.below(2) as f32,
            _ => random.between(0.0, 1.0),
        };
        let draws: Vec<Lanes> =
            (0..self.graph.draws()).map(|_| Lanes(std::array::from_fn(&mut draw))).collect();
        let mut registers = Vec::new();
        let pins = vec![UNPINNED; self.starts.len()];
        let rows: Vec<Lanes> = start.run(&pins, &draws, &mut registers).iter().copied().collect();
        let Some((index, rule, found)) = self.demands().unmet(&rows) else { return Ok(rows) };
        let demand = &self.demands[index];
        let verb = if demand.value.value.as_constant().is_some() { "is" } else { "can be" };
        Err(demand.mistake(format!("{rule}, and {verb} {found}")))
    }
}

pub(super) fn evaluate<'g>(amount: &Amount, scope: Scope<'_, 'g>) -> Checked<Value<'g>> {
    match &amount.value {
        Quantity::Number(number) => Ok(scope.graph.constant(*number)),
        Quantity::Expression(text) => scope.parse(text).map_err(|problem| amount.mistake(problem)),
        Quantity::Range(..) if scope.after_step.is_some() => {
            Err(amount.mistake("a range cannot stand here; name it in `parameters` or `goals`"))
        }
        Quantity::Range(low, high) => {
            let [low, high] = [low, high].map(|end| evaluate(&amount.with(Quantity::clone(end)), scope));
            let low = low?;
            let high = high?;
            let is_in_order = low.as_constant().zip(high.as_constant()).is_none_or(|(low, high)| low <= high);
            amount.ensure(is_in_order, "a range has its low end first")?;
            Ok(scope.graph.uniform(low, high))
        }
    }
}
