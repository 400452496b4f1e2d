//! Order statistics.

/// The value that this share of the others lie below. `None` if there are none.
pub(crate) fn quantile(values: &mut [f64], share: f64) -> Option<f64> {
    let place = (share * values.len().checked_sub(1)? as f64) as usize;
    Some(*values.select_nth_unstable_by(place, f64::total_cmp).1)
}

pub(crate) fn median(mut values: Vec<f64>) -> Option<f64> {
    quantile(&mut values, 0.5)
}
