//! Straight-line code over 64 environments.

use std::sync::Arc;

use pulp::{Arch, Simd, WithSimd};

use super::operations::{Binary, Unary, choose, look_up, sines_and_cosines};
use crate::base::simd::{LANES, Lanes, ZERO, vectorised};

#[derive(Clone, Debug)]
pub(crate) struct Program {
    pub(super) constants: Vec<Lanes>,
    /// Each with the register that it fills.
    pub(super) steps: Vec<(Step, usize)>,
    pub(super) outputs: Vec<Place>,
    pub(super) registers: usize,
    pub arch: Arch,
}

/// Operands are read where they lie, since a copy costs as much as most steps.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Place {
    pub bank: Bank,
    pub index: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Bank {
    Constants,
    Rows,
    Given,
    Registers,
    /// The registers after the one that a step is filling.
    Later,
}

#[derive(Clone, Debug)]
pub(super) enum Step {
    Sum(Sum),
    Unary(Unary, Place),
    Binary(Binary, [Place; 2]),
    Choose([Place; 3]),
    /// Also fills this register, with the cosine.
    SinCos(Place, usize),
    Gather([usize; 2], Place),
    Lookup(Arc<[f32]>, Place),
}

/// Terms that are added up in the processor's own registers, each with its factor.
#[derive(Clone, Debug, Default)]
pub(super) struct Sum {
    pub constant: f32,
    pub singles: Vec<(f32, Place)>,
    pub products: Vec<(f32, [Place; 2])>,
}

impl Step {
    pub fn operands(&mut self) -> Vec<&mut Place> {
        match self {
            Self::Sum(Sum { singles, products, .. }) => {
                let factors = products.iter_mut().flat_map(|(_, factors)| factors);
                singles.iter_mut().map(|(_, single)| single).chain(factors).collect()
            }
            Self::Unary(_, only) | Self::SinCos(only, _) | Self::Gather(_, only) | Self::Lookup(_, only) => {
                vec![only]
            }
            Self::Binary(_, operands) => operands.iter_mut().collect(),
            Self::Choose(operands) => operands.iter_mut().collect(),
        }
    }
}

/// In the order of [`Bank`].
#[derive(Clone, Copy)]
struct Banks<'a>([&'a [Lanes]; 5]);

impl<'a> Banks<'a> {
    #[inline(always)]
    fn get(&self, place: Place) -> &'a Lanes {
        &self.0[place.bank as usize][place.index as usize]
    }
}

/// What a run of a program came to.
#[derive(Clone, Copy)]
pub(crate) struct Outputs<'a> {
    banks: Banks<'a>,
    places: &'a [Place],
}

impl<'a> Outputs<'a> {
    pub fn get(&self, index: usize) -> &'a Lanes {
        self.banks.get(self.places[index])
    }

    pub fn iter(self) -> impl Iterator<Item = &'a Lanes> {
        self.places.iter().map(move |&place| self.banks.get(place))
    }
}

impl Program {
    pub fn outputs(&self) -> usize {
        self.outputs.len()
    }

    /// The number that an output always is.
    pub fn constant(&self, output: usize) -> Option<f32> {
        let Place { bank, index } = self.outputs[output];
        (bank == Bank::Constants).then(|| self.constants[index as usize].0[0])
    }

    fn places(&mut self) -> impl Iterator<Item = &mut Place> {
        self.steps.iter_mut().flat_map(|(step, _)| step.operands()).chain(&mut self.outputs)
    }

    pub fn needs_given(mut self) -> bool {
        self.places().any(|place| place.bank == Bank::Given)
    }

    /// The registers that it reads.
    pub fn reads(&mut self) -> Vec<usize> {
        let of_step = |(step, filled): &mut (Step, usize)| {
            let register = |place: &mut Place| match place.bank {
                Bank::Registers => Some(place.index as usize),
                Bank::Later => Some(*filled + 1 + place.index as usize),
                _ => None,
            };
            step.operands().into_iter().filter_map(register).collect::<Vec<_>>()
        };
        self.steps.iter_mut().flat_map(of_step).collect()
    }

    /// Takes these rows from what is given instead, in this order.
    pub fn given_rows(mut self, rows: &[usize]) -> Self {
        for place in self.places().filter(|place| place.bank == Bank::Rows) {
            if let Some(index) = rows.iter().position(|&row| row == place.index as usize) {
                *place = Place { bank: Bank::Given, index: index as u32 };
            }
        }
        self
    }

    /// Copies the outputs, which takes a call for each unless it is vectorised.
    pub fn run_into(&self, rows: &[Lanes], registers: &mut Vec<Lanes>, kept: &mut [Lanes]) {
        self.run_and_copy(rows, &[], registers, kept, true);
    }

    /// The same for those that are not [constant](Self::constant).
    pub fn run_varying(
        &self,
        rows: &[Lanes],
        given: &[Lanes],
        registers: &mut Vec<Lanes>,
        kept: &mut [Lanes],
    ) {
        self.run_and_copy(rows, given, registers, kept, false);
    }

    fn run_and_copy(
        &self,
        rows: &[Lanes],
        given: &[Lanes],
        registers: &mut Vec<Lanes>,
        kept: &mut [Lanes],
        all: bool,
    ) {
        let outputs = self.run(rows, given, registers);
        vectorised(
            self.arch,
            #[inline(always)]
            || {
                for (kept, &place) in kept.iter_mut().zip(outputs.places) {
                    if all || place.bank != Bank::Constants {
                        *kept = *outputs.banks.get(place);
                    }
                }
            },
        );
    }

    pub fn run<'a>(
        &'a self,
        rows: &'a [Lanes],
        given: &'a [Lanes],
        registers: &'a mut Vec<Lanes>,
    ) -> Outputs<'a> {
        if registers.len() < self.registers {
            registers.resize(self.registers, ZERO);
        }
        self.arch.dispatch(Run { program: self, rows, given, registers });
        Outputs { banks: Banks([&self.constants, rows, given, registers, &[]]), places: &self.outputs }
    }
}

struct Run<'a> {
    program: &'a Program,
    rows: &'a [Lanes],
    given: &'a [Lanes],
    registers: &'a mut [Lanes],
}

impl WithSimd for Run<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { program: Program { constants, steps, .. }, rows, given, registers } = self;
        for (step, filled) in steps {
            // Only a sum may read the register that it fills.
            if let Step::Sum(sum) = step {
                registers[*filled] = sum.add_up(simd, &Banks([constants, rows, given, registers, &[]]));
                continue;
            }
            let (earlier, rest) = registers.split_at_mut(*filled);
            let Some((result, later)) = rest.split_first_mut() else { return };
            let banks = Banks([constants, rows, given, earlier, later]);
            match *step {
                Step::Sum(_) => {}
                Step::Unary(function, value) => function.apply(banks.get(value), result),
                Step::Binary(function, [first, second]) => {
                    function.apply(banks.get(first), banks.get(second), result)
                }
                Step::Choose([condition, then, otherwise]) => {
                    choose(banks.get(condition), banks.get(then), banks.get(otherwise), result)
                }
                Step::SinCos(angle, other) => {
                    let mut cosines = ZERO;
                    sines_and_cosines(banks.get(angle), result, &mut cosines);
                    registers[other] = cosines;
                }
                Step::Gather([first, last], index) => {
                    let rows = &rows[first..=last];
                    look_up(banks.get(index), rows.len(), result, |row, lane| rows[row].0[lane]);
                }
                Step::Lookup(ref table, index) => {
                    look_up(banks.get(index), table.len(), result, |entry, _| table[entry])
                }
            }
        }
    }
}

impl Sum {
    #[inline(always)]
    fn add_up<S: Simd>(&self, simd: S, banks: &Banks) -> Lanes {
        let mut total = ZERO;
        let count = LANES / S::F32_LANES;
        let sums = &mut S::as_mut_simd_f32s(&mut total.0).0[..count];
        sums.fill(simd.splat_f32s(self.constant));
        for &(factor, single) in &self.singles {
            let values = &S::as_simd_f32s(&banks.get(single).0).0[..count];
            for part in 0..count {
                sums[part] = simd.mul_add_e_f32s(simd.splat_f32s(factor), values[part], sums[part]);
            }
        }
        for &(factor, [first, second]) in &self.products {
            let first = &S::as_simd_f32s(&banks.get(first).0).0[..count];
            let second = &S::as_simd_f32s(&banks.get(second).0).0[..count];
            for part in 0..count {
                let scaled = simd.mul_f32s(simd.splat_f32s(factor), first[part]);
                sums[part] = simd.mul_add_e_f32s(scaled, second[part], sums[part]);
            }
        }
        total
    }
}
