//! Sketches any task from its rules: a mechanism as shapes, rods and joints, and a fitted model as a bar for each variable.

use std::sync::Arc;

use bevy::math::{Rect, Vec2};

use super::rules::{Family, Plant, Rules, spread};
use crate::base::simd::{LANES, ZERO};
use crate::koopman::Model;
use crate::mechanism::scenery::Scenery;
use crate::mechanism::shape::{Form, Shape};
use crate::mechanism::tree::{Drive, JointKind, Limb, Motion, Tree, along};
use crate::rl::{Ink, Sketch, Stroke};

/// The frame leaves this share of itself free on each side.
const MARGIN: f32 = 0.08;
/// The thickness of each sort of stroke, beside a rod's.
const HAIR: f32 = 0.25;
const HINGE: f32 = 0.55;
const WEIGHT: f32 = 2.4;
/// A flame at full thrust is this share of the frame.
const FLAME: f32 = 0.1;
/// The grid has at most so many dots across the frame.
const GRID: f32 = 16.0;

pub(crate) struct Artist {
    rules: Arc<Rules>,
    /// All that the task's starts can reach without going anywhere.
    frame: Rect,
}

/// From a limb's base to its tip.
fn ends(limb: &Limb, motion: &Motion) -> [Vec2; 2] {
    [0.0, limb.length]
        .map(|place| motion.at((place * limb.heading - Vec2::from(limb.centre)).into()).position.into())
}

/// The square round a shape that has been placed.
fn bounds(shape: &Shape) -> Rect {
    Rect::from_center_half_size(
        shape.centre.into(),
        Vec2::splat(shape.radius + Vec2::from(shape.half).length()),
    )
}

fn scenery_of(family: &Family) -> Option<&Scenery> {
    family.described.as_ref().map(|described| &described.scenery)
}

/// How far the limbs that a root carries can get from its joint.
fn span(tree: &Tree, root: usize) -> f32 {
    let reach = |index: usize| {
        let limb = &tree.limbs[index];
        let travel = limb.limits.filter(|_| limb.kind == JointKind::Slider);
        let centre = Vec2::from(limb.centre).length();
        let joint = if limb.kind == JointKind::Free { centre } else { 0.0 };
        (limb.length - joint).max(centre) + travel.map_or(0.0, |[low, high]| high.max(-low))
    };
    let lineages = (0..tree.limbs.len()).filter(|&limb| tree.lineage(limb).last() == Some(root));
    lineages.map(|limb| tree.lineage(limb).map(reach).sum()).fold(0.0, f32::max)
}

impl Artist {
    pub fn new(rules: &Arc<Rules>) -> Self {
        let mut artist = Self { rules: rules.clone(), frame: Rect::new(-1.2, -1.0, 1.2, 1.0) };
        let Some(family) = rules.family() else { return artist };
        let mut logic = rules.logic();
        logic.resize(LANES);
        let mut rows = vec![ZERO; rules.rows];
        let mut reach = Rect::EMPTY;
        for lane in 0..LANES {
            logic.begin(lane, &mut rows, &mut vec![ZERO; rules.observed()], &[]);
            let column: Vec<f32> = rows.iter().map(|row| row.0[lane]).collect();
            let tree = family.tree_for(&column);
            let motions = tree.motions(&column[..rules.width()], 0.0);
            for (index, limb) in tree.limbs.iter().enumerate().filter(|(_, limb)| limb.parent.is_none()) {
                let joint = match limb.kind {
                    JointKind::Free => motions[index].position.into(),
                    _ => ends(limb, &motions[index])[0],
                };
                reach = reach.union(Rect::from_center_half_size(joint, Vec2::splat(span(&tree, index))));
            }
            reach =
                tree.placed_shapes(&motions).iter().fold(reach, |reach, shape| reach.union(bounds(shape)));
            if let Some(Scenery { ground, walls }) = scenery_of(family) {
                let corners = ground.iter().flat_map(|ground| ground.corners(|row| column[row]));
                let apart = |corner: &Vec2| (corner.x - reach.center().x).abs();
                let below = corners.min_by(|first, second| apart(first).total_cmp(&apart(second)));
                let below = below.map(|corner| corner.with_x(reach.center().x));
                reach = walls
                    .segments
                    .as_flattened()
                    .iter()
                    .chain(&below)
                    .fold(reach, |reach, &end| reach.union_point(end));
            }
            artist.goals(&column, reach.center()).for_each(|goal| reach = reach.union_point(goal));
        }
        // A lone slider has no height.
        let size = reach.size().max(Vec2::splat(reach.size().max_element() / 2.0));
        let size = if size.x > 0.0 { size } else { Vec2::splat(2.0) };
        // What stands on the ground needs room to jump, and to see what is coming.
        let has_ground = scenery_of(family).is_some_and(|scenery| scenery.ground.is_some());
        let size = if has_ground { size.max_element() * Vec2::new(2.0, 1.15) } else { size };
        artist.frame = Rect::from_center_size(reach.center(), size / (1.0 - 2.0 * MARGIN));
        artist
    }

    /// Where each marker is. One that is a line is taken where it passes `near`.
    pub fn goals(&self, column: &[f32], near: Vec2) -> impl Iterator<Item = Vec2> {
        let point = move |[x, y]: &[Option<usize>; 2]| {
            Vec2::new(x.map_or(near.x, |row| column[row]), y.map_or(near.y, |row| column[row]))
        };
        self.rules.markers.iter().map(point)
    }

    /// `column` holds an environment's rows.
    pub fn draw(&self, column: &[f32]) -> Sketch {
        let mut sketch = Sketch { frame: self.frame, strokes: Vec::new() };
        match &self.rules.plant {
            Plant::Mechanism(family) => self.draw_mechanism(&mut sketch, family, column),
            Plant::Fitted { model, .. } => draw_bars(&mut sketch, model, column),
        }
        sketch
    }

    fn draw_mechanism(&self, sketch: &mut Sketch, family: &Family, column: &[f32]) {
        let tree = family.tree_for(column);
        let motions = tree.motions(&column[..self.rules.width()], 0.0);
        let limbs = || tree.limbs.iter().zip(&motions);
        let weighty = || limbs().filter(|(limb, _)| limb.mass > 0.0);
        let scenery = scenery_of(family);
        if let Some((_, motion)) =
            weighty().next().filter(|_| scenery.is_some_and(|own| own.ground.is_some()))
        {
            sketch.frame =
                Rect::from_center_size(sketch.frame.center().with_x(motion.position[0]), sketch.frame.size());
        }
        let shapes = tree.placed_shapes(&motions);
        let corners = shapes.iter().map(bounds).flat_map(|own| [own.min, own.max]);
        follow(&mut sketch.frame, weighty().flat_map(|(limb, motion)| ends(limb, motion)).chain(corners));
        draw_grid(sketch);
        self.draw_scenery(sketch, column);
        let far = sketch.frame.size().max_element();
        // Joints that only let a body fly are not shown.
        let is_carried = |limb: &Limb| limb.parent.is_some_and(|parent| tree.limbs[parent].mass == 0.0);
        for (limb, motion) in weighty().filter(|(limb, _)| limb.kind.coordinates() == 1 && !is_carried(limb))
        {
            let joint = limb.parent.map_or(Motion::still(0.0), |parent| motions[parent]).at(limb.mount);
            let position = column[limb.coordinate];
            let usual = if limb.parent.is_some() {
                [position.min(0.0), position.max(0.0)]
            } else {
                [position - far, position + far]
            };
            let rail = limb
                .limits
                .unwrap_or(usual)
                .map(|place| joint.at(along(limb.heading, place)).position.into());
            match (limb.kind, limb.parent) {
                (JointKind::Slider, _) => sketch.line(Ink::Scenery, rail[0], rail[1], 2.0 * HAIR),
                (_, None) => sketch.disc(Ink::Scenery, ends(limb, motion)[0], WEIGHT),
                _ => {}
            }
        }
        for (goal, marker) in self.goals(column, sketch.frame.center()).zip(&self.rules.markers) {
            let half =
                Vec2::from(marker.map(|row| if row.is_some() { 0.0 } else { 0.5 })) * sketch.frame.size();
            sketch.line(Ink::Goal, goal - half, goal + half, if half == Vec2::ZERO { WEIGHT } else { HAIR });
        }
        for ((drive, actuator), &row) in
            tree.drives.iter().zip(self.rules.spaces.actuators()).zip(&self.rules.action_rows)
        {
            if let Drive::Thruster { limb, offset, heading } = *drive {
                let [low, high] = actuator.extremes();
                let length = FLAME * sketch.frame.size().min_element() * column[row]
                    / high.max(-low).max(f32::MIN_POSITIVE);
                let nozzle = motions[limb].at(offset);
                sketch.line(
                    Ink::Thrust,
                    nozzle.position.into(),
                    nozzle.at(along(heading, -length)).position.into(),
                    HINGE,
                );
            }
        }
        draw_bodies(sketch, &tree, &motions);
        for (limb, motion) in limbs().filter(|(limb, _)| limb.kind == JointKind::Hinge && !is_carried(limb)) {
            sketch.disc(Ink::Joint, ends(limb, motion)[0], HINGE);
        }
        let ((inks, marks), rows, mut registers) = (&family.marks, spread(column), Vec::new());
        let numbers: Vec<f32> =
            marks.run(&rows, &[], &mut registers).iter().map(|number| number.0[0]).collect();
        for (&ink, &[x, y, to_x, to_y]) in
            inks.iter().zip(numbers.as_chunks().0).filter(|(_, ends)| !ends[0].is_nan())
        {
            let weight =
                if ink == Ink::Ray { 0.5 * HAIR } else { HINGE + HAIR * f32::from(ink == Ink::Contact) };
            sketch.line(ink, Vec2::new(x, y), Vec2::new(to_x, to_y), weight);
        }
    }

    /// The ground as far as it may be seen, and the walls.
    pub fn draw_scenery(&self, sketch: &mut Sketch, column: &[f32]) {
        let Some(Scenery { ground, walls }) = self.rules.family().and_then(scenery_of) else { return };
        let [left, right] = [-2.0, 2.0].map(|frames| sketch.frame.center().x + frames * sketch.frame.width());
        let corners = ground.iter().flat_map(|ground| ground.corners(|row| column[row])).collect::<Vec<_>>();
        for &[from, to] in corners.array_windows().filter(|[from, to]| to.x > left && from.x < right) {
            let cut = |end: Vec2| if from.y == to.y { end.with_x(end.x.clamp(left, right)) } else { end };
            let [from, to] = [from, to].map(|end| cut(end) - HINGE * sketch.pen() * Vec2::Y);
            sketch.line(Ink::Ground, from, to, HINGE);
        }
        walls.segments.iter().for_each(|&[from, to]| sketch.line(Ink::Ground, from, to, HAIR));
    }
}

pub(crate) fn draw_bodies(sketch: &mut Sketch, tree: &Tree, motions: &[Motion]) {
    for Shape { limb, form, centre, axis, half, radius, .. } in tree.placed_shapes(motions) {
        let [centre, axis] = [centre, axis].map(Vec2::from);
        let mut stroke = |ends: [[f32; 2]; 2], radius: f32| {
            let ends = ends.map(|end| centre + axis.rotate(end.into()));
            sketch.strokes.push(Stroke { ends, radius, ink: Ink::Body(limb) });
        };
        if form != Form::Box {
            stroke([[-half[0], 0.0], [half[0], 0.0]], radius);
            continue;
        }
        // Each outline is drawn with a finer pen than the last, and fills more of the corners.
        for radius in [1.0, 0.4, 0.1].map(|share| share * half[0].min(half[1])) {
            let [x, y] = half.map(|half| half - radius);
            let corners = [[x, y], [-x, y], [-x, -y], [x, -y], [x, y]];
            corners.array_windows().for_each(|&ends| stroke(ends, radius));
        }
    }
    for (index, (limb, motion)) in
        tree.limbs.iter().zip(motions).enumerate().filter(|(_, (limb, _))| limb.mass > 0.0)
    {
        let [base, tip] = ends(limb, motion);
        let mut shapes = tree.shapes.iter().filter(|shape| shape.limb == index).peekable();
        if shapes.peek().is_some() {
            if limb.length > 0.0 && shapes.all(|shape| shape.form == Form::Ball) {
                sketch.line(Ink::Body(index), base, tip, HINGE);
            }
            continue;
        }
        let middle = 0.5 * limb.length * limb.heading;
        let is_uniform = middle.distance(limb.centre.into()) < 0.1 * limb.length;
        if limb.kind == JointKind::Hinge && limb.length == 0.0 {
            // A wheel, with a spoke that shows its turning.
            let rim = motion.at(along(limb.heading, 2.0 * WEIGHT * sketch.pen())).position.into();
            sketch.line(Ink::Body(index), base, rim, HINGE);
        }
        sketch.line(Ink::Body(index), base, tip, if is_uniform { 1.0 } else { HINGE });
        if !is_uniform {
            let half = if limb.kind == JointKind::Slider { WEIGHT * sketch.pen() } else { 0.0 };
            let [back, front] =
                [-half, half].map(|place| motion.at(along(limb.heading, place)).position.into());
            sketch.line(Ink::Body(index), back, front, WEIGHT);
        }
    }
}

/// Moves the frame just far enough to hold these points.
fn follow(frame: &mut Rect, points: impl Iterator<Item = Vec2>) {
    let held = points.fold(Rect::EMPTY, |held, point| held.union_point(point));
    let margin = 0.5 * MARGIN * frame.size();
    let shift =
        (held.max + margin - frame.max).max(Vec2::ZERO) + (held.min - margin - frame.min).min(Vec2::ZERO);
    *frame = Rect::from_center_size(frame.center() + shift, frame.size());
}

/// Dots that stand still, so that a mechanism which the frame follows is seen to move.
fn draw_grid(sketch: &mut Sketch) {
    let spacing = (sketch.frame.size().max_element() / GRID).log2().ceil().exp2();
    let first = (sketch.frame.min / spacing).ceil();
    let counts = ((sketch.frame.max / spacing).floor() - first).min(Vec2::splat(GRID));
    for column in 0..=counts.x as i32 {
        for row in 0..=counts.y as i32 {
            sketch.disc(Ink::Scenery, (first + Vec2::new(column as f32, row as f32)) * spacing, HAIR);
        }
    }
}

pub(crate) fn bar_start(index: usize, count: usize) -> Vec2 {
    Vec2::new(-1.0, 1.0 - 2.0 * (index + 1) as f32 / (count + 1) as f32)
}

/// From the top down, each variable within the range of the model's data.
fn draw_bars(sketch: &mut Sketch, model: &Model, column: &[f32]) {
    let names = model.signature().state();
    let bounds = model.bounds();
    for (index, (name, &value)) in names.iter().zip(column).enumerate() {
        let range = bounds.iter().find(|bounds| bounds.name == *name && bounds.low < bounds.high);
        let half_turn = std::f32::consts::PI;
        let [low, high] =
            range.map_or([-half_turn, half_turn], |range| [range.low as f32, range.high as f32]);
        let y = bar_start(index, names.len()).y;
        sketch.line(Ink::Scenery, Vec2::new(-1.0, y), Vec2::new(1.0, y), 2.0 * HAIR);
        sketch.disc(Ink::Body(index), Vec2::new(2.0 * (value - low) / (high - low) - 1.0, y), WEIGHT);
    }
}
