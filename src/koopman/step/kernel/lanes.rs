pub(crate) const LANES: usize = 64;

/// One variable of 64 entities.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(crate) struct Lanes(pub [f32; LANES]);

pub(crate) const ZERO: Lanes = Lanes([0.0; LANES]);

#[inline(always)]
pub(super) fn map_lanes(lanes: &Lanes, function: impl Fn(f32) -> f32) -> Lanes {
    let mut mapped = *lanes;
    for value in &mut mapped.0 {
        *value = function(*value);
    }
    mapped
}

#[inline(always)]
pub(super) fn each_lane(mut action: impl FnMut(usize)) {
    for lane in 0..LANES {
        action(lane);
    }
}
