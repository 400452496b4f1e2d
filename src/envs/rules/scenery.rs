//! Reads a scene's ground and walls, and its law of contact.

use bevy::math::Vec2;

use super::builder::{Allowed, Builder, check_limit, evaluate};
use crate::base::limits;
use crate::envs::description::contacts::{Corners, GroundFile, MujocoFile, WallFile};
use crate::envs::description::located::{Checked, Located};
use crate::envs::description::{Amount, MechanismFile};
use crate::expression::Scope;
use crate::mechanism::described::Mujoco;
use crate::mechanism::scenery::{Ground, Scenery, Walls};

/// MuJoCo's own defaults.
const SOLIMP: (f32, f32, f32) = (0.9, 0.95, 0.001);
const TIMECONST: f32 = 0.02;
/// Beyond this, `f32` cannot tell a touch.
const FARTHEST: f32 = 1e5;

/// Gives heights their rows.
pub(super) fn read(builder: &mut Builder, file: &MechanismFile) -> Checked<Scenery> {
    let mut segments = Vec::new();
    for wall in &file.walls {
        let corners = match wall {
            WallFile::Line(corners) => corners.clone(),
            WallFile::Curve { segments: count, x, y } => {
                check_limit(count, "segments of walls", count.value, limits::SEGMENTS)?;
                count.with(curve(builder, count.value, [x, y])?)
            }
        };
        let pairs =
            checked(&corners)?.array_windows().copied().filter(|[from, to]| from != to).collect::<Vec<_>>();
        segments.extend(pairs);
        check_limit(&corners, "segments of walls", segments.len(), limits::SEGMENTS)?;
    }
    let ground = file.ground.as_ref().map(|file| ground(builder, file)).transpose()?;
    Ok(Scenery { ground, walls: Walls::new(segments) })
}

fn checked(corners: &Corners) -> Checked<Vec<Vec2>> {
    let points: Vec<Vec2> = corners.value.iter().map(|&corner| corner.into()).collect();
    corners.ensure(points.len() > 1, "a line needs at least two points")?;
    let are_near = points.iter().all(|point| point.length() <= FARTHEST);
    corners
        .ensure(are_near, format!("every point must be a number within {FARTHEST} of the origin"))
        .map(|()| points)
}

fn curve(builder: &Builder, segments: usize, parts: [&Amount; 2]) -> Checked<Vec<(f32, f32)>> {
    let mut names = builder.at_start.clone();
    let corner = |index: usize| {
        names.insert("wall.t".into(), builder.graph.constant(index as f32 / segments.max(1) as f32));
        let [x, y] = parts.map(|part| {
            let value = evaluate(part, Scope { names: &names, ..builder.scope_at_start() })?;
            value.as_constant().ok_or_else(|| part.mistake("a wall cannot differ between episodes"))
        });
        Ok((x?, y?))
    };
    (0..=segments).map(corner).collect()
}

fn ground(builder: &mut Builder, file: &GroundFile) -> Checked<Ground> {
    let near = Allowed::Within([-FARTHEST, FARTHEST]);
    match file {
        GroundFile::Plane(height) => builder.constant(height, "a plane's height", near).map(Ground::Plane),
        GroundFile::Line(corners) => {
            check_limit(
                corners,
                "segments of the ground",
                corners.value.len().saturating_sub(1),
                limits::SEGMENTS,
            )?;
            let points = checked(corners)?;
            let is_rising = points.is_sorted_by(|left, right| left.x <= right.x && left != right);
            corners.ensure(
                is_rising,
                "the ground's points must go from left to right; for an overhang, use `walls`",
            )?;
            Ok(Ground::line(&points))
        }
        GroundFile::Heights { from, spacing, count, height } => {
            check_limit(count, "segments of the ground", count.value.saturating_sub(1), limits::SEGMENTS)?;
            count.ensure(count.value > 1, "`count` must be at least 2")?;
            let from = builder.constant(from, "`from`", near)?;
            let spacing = builder.constant(spacing, "`spacing`", Allowed::Positive)?;
            let (first_row, mut names) = (builder.starts.len(), builder.at_start.clone());
            let [mut last, mut rise] = [builder.graph.constant(0.0); 2];
            for index in 0..count.value {
                let x = builder.graph.constant(from + spacing * index as f32);
                names.extend([
                    ("ground.x".into(), x),
                    ("ground.height".into(), last),
                    ("ground.rise".into(), rise),
                ]);
                let own = evaluate(height, Scope { names: &names, ..builder.scope_at_start() })?;
                let row = builder.add_row(own);
                builder.demand(height, "a height", row, near);
                (last, rise) = (own, (own - last) * f32::from(index > 0));
            }
            Ok(Ground::Heights { from, spacing, count: count.value, first_row })
        }
    }
}

pub(super) fn mujoco(builder: &Builder, file: &MujocoFile) -> Checked<Mujoco> {
    let impedance = |given: &Option<Located<(f32, f32, f32)>>| {
        let Some(given) = given else { return Ok(SOLIMP.into()) };
        let (least, most, width) = given.value;
        let is_sound =
            (0.0..=1.0).contains(&least) && (1e-4..=1.0).contains(&most) && (1e-9..=1e9).contains(&width);
        given
            .ensure(is_sound, "this needs two impedances from 0 to 1, and a width above 0")
            .map(|()| given.value.into())
    };
    let number = |amount: &Option<Amount>, what: &str, allowed: Allowed, usual: f32| {
        amount.as_ref().map_or(Ok(usual), |amount| builder.constant(amount, what, allowed))
    };
    Ok(Mujoco {
        share: builder.constant(&file.share, "`share`", Allowed::Within([0.0, 1.0]))?,
        solimp: impedance(&file.solimp)?,
        solimplimit: impedance(&file.solimplimit)?,
        timeconst: number(&file.timeconst, "`timeconst`", Allowed::Positive, TIMECONST)?,
        margin: number(&file.margin, "`margin`", Allowed::NotNegative, 0.0)?,
        timestep: number(&file.timestep, "`timestep`", Allowed::Within([1e-4, 1.0]), 0.0)?,
        is_euler: file.euler.unwrap_or(false),
    })
}
