//! Sums of state variables, such as a link's angle in the world, which is that of all the joints above it.

use serde::{Deserialize, Serialize};

/// Some state variables added, and others subtracted. Each is one of the first 64.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "SumFile", into = "SumFile")]
pub(crate) struct VariableSum {
    added: u64,
    subtracted: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SumFile {
    plus: Vec<usize>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    minus: Vec<usize>,
}

#[inline(always)]
fn members(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (bits != 0).then(|| bits.trailing_zeros() as usize);
        bits &= bits.wrapping_sub(1);
        lowest
    })
}

impl VariableSum {
    pub const MAX_VARIABLES: usize = u64::BITS as usize;

    pub fn of(variables: impl IntoIterator<Item = usize>) -> Self {
        Self { added: variables.into_iter().fold(0, |bits, variable| bits | 1 << variable), subtracted: 0 }
    }

    /// The difference of two sums that subtract nothing.
    pub fn minus(self, other: Self) -> Self {
        Self { added: self.added & !other.added, subtracted: other.added & !self.added }
    }

    /// Each variable with its sign.
    #[inline(always)]
    pub fn parts(self) -> impl Iterator<Item = (usize, f32)> {
        let added = members(self.added).map(|variable| (variable, 1.0));
        added.chain(members(self.subtracted).map(|variable| (variable, -1.0)))
    }

    /// The same as plain loops, which are sure to be compiled for the caller's instruction set.
    #[inline(always)]
    pub fn for_each_part(self, mut visit: impl FnMut(usize, f32)) {
        for (mut bits, sign) in [(self.added, 1.0), (self.subtracted, -1.0)] {
            while bits != 0 {
                visit(bits.trailing_zeros() as usize, sign);
                bits &= bits - 1;
            }
        }
    }

    /// The one variable that it is, if it is no real sum.
    #[cfg(feature = "rapier")]
    pub fn lone_variable(self) -> Option<usize> {
        members(self.added).next().filter(|_| self.added.is_power_of_two() && self.subtracted == 0)
    }

    pub fn value(self, state: &[f64]) -> f64 {
        self.parts().map(|(variable, sign)| f64::from(sign) * state[variable]).sum()
    }

    /// Such as `shoulder+elbow`.
    pub fn name(self, state: &[String]) -> String {
        let part = |(variable, sign): (usize, f32)| {
            format!("{}{}", if sign > 0.0 { '+' } else { '-' }, state[variable])
        };
        let text: String = self.parts().map(part).collect();
        text.strip_prefix('+').unwrap_or(&text).to_owned()
    }
}

impl TryFrom<SumFile> for VariableSum {
    type Error = &'static str;

    fn try_from(file: SumFile) -> Result<Self, Self::Error> {
        if file.plus.iter().chain(&file.minus).any(|&variable| variable >= Self::MAX_VARIABLES) {
            return Err("a sum takes only the first 64 state variables");
        }
        Ok(Self::of(file.plus).minus(Self::of(file.minus)))
    }
}

impl From<VariableSum> for SumFile {
    fn from(sum: VariableSum) -> Self {
        Self { plus: members(sum.added).collect(), minus: members(sum.subtracted).collect() }
    }
}
