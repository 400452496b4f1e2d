use pulp::{Arch, Simd, WithSimd};

pub(crate) const LANES: usize = 64;

/// One variable of 64 entities.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(64))]
pub(crate) struct Lanes(pub [f32; LANES]);

pub(crate) const ZERO: Lanes = Lanes([0.0; LANES]);

#[inline(always)]
pub(crate) fn map_lanes(lanes: &Lanes, function: impl Fn(f32) -> f32) -> Lanes {
    let mut mapped = *lanes;
    for value in &mut mapped.0 {
        *value = function(*value);
    }
    mapped
}

#[inline(always)]
pub(super) fn plus(base: &Lanes, factor: f32, other: &Lanes) -> Lanes {
    let mut sum = *base;
    each_lane(|lane| sum.0[lane] += factor * other.0[lane]);
    sum
}

#[inline(always)]
pub(crate) fn each_lane(mut action: impl FnMut(usize)) {
    for lane in 0..LANES {
        action(lane);
    }
}

/// Runs `work` compiled for an instruction set. It must be `#[inline(always)]`, as must all that it calls.
/// `Arch::dispatch` would take a closure through a shim that is not inlined.
#[inline(always)]
pub(crate) fn vectorised<T>(arch: Arch, work: impl FnMut() -> T) -> T {
    struct Work<F>(F);
    impl<T, F: FnMut() -> T> WithSimd for Work<F> {
        type Output = T;
        #[inline(always)]
        fn with_simd<S: Simd>(mut self, _: S) -> T {
            (self.0)()
        }
    }
    arch.dispatch(Work(work))
}
