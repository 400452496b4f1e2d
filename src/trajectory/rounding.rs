//! Time stamps with a fixed number of digits, whose rounding grows with their size.

use crate::base::statistics::quantile;

/// A run's rough step is the median over this many stretches, so that a gap does not count.
const STRETCHES: usize = 5;
/// So many steps between fine stamps tell the step better than the coarse ones can.
const ENOUGH_FINE_STEPS: usize = 20;

/// The powers of ten of a number's first and last digit.
struct Digits {
    first: i32,
    last: i32,
}

impl Digits {
    fn of(value: f64) -> Option<Self> {
        let text = format!("{:e}", value.abs());
        let (digits, exponent) = text.split_once('e').filter(|_| value != 0.0)?;
        let first: i32 = exponent.parse().ok()?;
        Some(Self { first, last: first - digits.len().saturating_sub(2) as i32 })
    }
}

/// For each stamp, the width of the interval that rounds to it; 0 where that is no wider than anywhere else.
pub(super) fn widths(stamps: &[f64]) -> Vec<f64> {
    let digits: Vec<Option<Digits>> = stamps.iter().map(|&stamp| Digits::of(stamp)).collect();
    let finest = digits.iter().flatten().map(|own| own.last).min().unwrap_or(0);
    let longest = digits.iter().flatten().map(|own| own.first - own.last).max().unwrap_or(0);
    let is_single = |&stamp: &f64| {
        let single = stamp as f32;
        stamp.is_nan() || f64::from(single) == stamp || single.to_string().parse() == Ok(stamp)
    };
    let are_singles = stamps.iter().all(is_single);
    let width = |(stamp, digits): (&f64, &Option<Digits>)| {
        let decimal = digits.as_ref().map_or(0.0, |own| 10_f64.powi(own.first - longest));
        let single = stamp.abs() as f32;
        // The shortest text of an f32 rounds it once more.
        let binary = if are_singles { 2.0 * f64::from(single.next_up() - single) } else { 0.0 };
        Some(decimal.max(binary)).filter(|&width| width > 1.5 * 10_f64.powi(finest)).unwrap_or(0.0)
    };
    stamps.iter().zip(&digits).map(width).collect()
}

/// The times of a run's rows, each moved within its rounding to lie a steady step after the one before.
pub(super) fn steadied(run: &[usize], times: &[f64], widths: &[f64]) -> Vec<f64> {
    let mut steady: Vec<f64> = run.iter().map(|&row| times[row]).collect();
    let Some(step) = run.iter().any(|&row| widths[row] > 0.0).then(|| step_of(run, times, widths)).flatten()
    else {
        return steady;
    };
    for (place, &row) in run.iter().enumerate().skip(1) {
        let shift = steady[place - 1] + step - times[row];
        let half = widths[row] / 2.0;
        // Farther off lies a gap, which stays as large as it is.
        if shift.abs() <= half + step / 4.0 {
            steady[place] += shift.clamp(-half, half);
        } else if shift.abs() <= widths[row] {
            steady[place] += half.copysign(shift);
        }
    }
    steady
}

fn step_of(run: &[usize], times: &[f64], widths: &[f64]) -> Option<f64> {
    let span = |rows: &[usize]| times[rows[rows.len() - 1]] - times[rows[0]];
    let stretches = run.chunks(run.len().div_ceil(STRETCHES)).filter(|rows| rows.len() > 1);
    let mut rates: Vec<f64> = stretches.map(|rows| span(rows) / (rows.len() - 1) as f64).collect();
    rates.retain(|rate| rate.is_finite());
    let rough = quantile(&mut rates, 0.5).filter(|&rough| rough > 0.0)?;
    let is_step = |pair: &&[usize]| (span(pair) - rough).abs() <= widths[pair[1]] + rough / 2.0;
    let steps = || run.windows(2).filter(is_step);
    let fine: Vec<f64> = steps().filter(|pair| widths[pair[1]] <= rough).map(span).collect();
    let counted = if fine.len() >= ENOUGH_FINE_STEPS { fine } else { steps().map(span).collect() };
    Some(counted.iter().sum::<f64>() / counted.len() as f64).filter(|&step| step > 0.0)
}
