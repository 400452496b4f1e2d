//! What a body is to those that touch it. Every shape is a rectangle that is grown by a radius.

/// The bit of a shape's partners that stands for the ground and the walls.
pub(crate) const SCENERY: u32 = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Form {
    Ball,
    Capsule,
    Box,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Shape<N = f32> {
    pub limb: usize,
    pub form: Form,
    /// From its limb's centre of mass.
    pub centre: [N; 2],
    /// A unit vector, and half the rectangle's size along and across that.
    pub axis: [N; 2],
    pub half: [N; 2],
    pub radius: N,
    pub friction: N,
    pub bounce: N,
    /// A bit for each limb that it can touch, and [`SCENERY`].
    pub partners: u32,
    /// In any episode: its largest radius, and the farthest that it gets from its centre.
    pub most_radius: f32,
    pub most_extent: f32,
}

impl<N: Copy> Shape<N> {
    pub fn map<M>(&self, mut convert: impl FnMut(N) -> M) -> Shape<M> {
        Shape {
            limb: self.limb,
            form: self.form,
            centre: self.centre.map(&mut convert),
            axis: self.axis.map(&mut convert),
            half: self.half.map(&mut convert),
            radius: convert(self.radius),
            friction: convert(self.friction),
            bounce: convert(self.bounce),
            partners: self.partners,
            most_radius: self.most_radius,
            most_extent: self.most_extent,
        }
    }

    pub fn meets(&self, other: &Self) -> bool {
        self.partners >> other.limb & other.partners >> self.limb & 1 == 1
    }
}
