//! The level's pictures, drawn from formulas at start-up. Most are white, and a sprite gives the colour.

use std::f32::consts::TAU;

use bevy::asset::RenderAssetUsages;
use bevy::prelude::*;
use bevy::render::render_resource::{Extent3d, TextureDimension, TextureFormat};

use crate::Random;

#[derive(Resource)]
pub struct Art {
    pub disc: Handle<Image>,
    pub glow: Handle<Image>,
    pub pill: Handle<Image>,
    /// White at the bottom, and clear at the top.
    pub haze: Handle<Image>,
    pub leaves: Handle<Image>,
    pub stalk: Handle<Image>,
    pub blade: Handle<Image>,
    pub lantern: Handle<Image>,
    pub plank: Handle<Image>,
    pub bush: Handle<Image>,
    /// Hills and firs that repeat from side to side.
    pub woods: Handle<Image>,
}

pub fn sprite(image: &Handle<Image>, colour: Color, size: impl Into<Vec2>) -> Sprite {
    Sprite { image: image.clone(), color: colour, custom_size: Some(size.into()), ..default() }
}

/// `paint` takes a point within ±1, with y up, and gives its brightness and opacity.
fn picture(width: u32, height: u32, paint: impl Fn(Vec2) -> (f32, f32)) -> Image {
    const SAMPLES: [Vec2; 4] =
        [Vec2::new(0.375, 0.125), Vec2::new(0.875, 0.375), Vec2::new(0.625, 0.875), Vec2::new(0.125, 0.625)];
    let pixel = |index: u32| {
        let corner = Vec2::new((index % width) as f32, (index / width) as f32);
        let point = |sample: Vec2| {
            ((corner + sample) / Vec2::new(width as f32, height as f32) * 2.0 - 1.0) * Vec2::new(1.0, -1.0)
        };
        let mean =
            SAMPLES.into_iter().map(|sample| Vec2::from(paint(point(sample)))).sum::<Vec2>() * 255.0 / 4.0;
        [mean.x as u8, mean.x as u8, mean.x as u8, mean.y as u8]
    };
    let size = Extent3d { width, height, depth_or_array_layers: 1 };
    let data = (0..width * height).flat_map(pixel).collect();
    Image::new(size, TextureDimension::D2, data, TextureFormat::Rgba8UnormSrgb, RenderAssetUsages::default())
}

fn solid(is_inside: bool) -> (f32, f32) {
    (1.0, f32::from(is_inside))
}

/// A pointed leaf from `root` to `tip`.
fn is_in_leaf(point: Vec2, root: Vec2, tip: Vec2) -> bool {
    let (axis, offset) = (tip - root, point - root);
    let along = offset.dot(axis) / axis.length_squared();
    (offset.perp_dot(axis) / axis.length_squared()).abs() < 0.95 * along * (1.0 - along)
}

fn leaves(point: Vec2) -> (f32, f32) {
    let left = is_in_leaf(point, Vec2::new(0.0, 0.8), Vec2::new(-1.0, -0.05));
    let right = is_in_leaf(point, Vec2::new(0.0, 0.0), Vec2::new(1.0, -0.9));
    (
        if left {
            1.0
        } else if right {
            0.88
        } else {
            0.7
        },
        f32::from(left || right || point.x.abs() < 0.1),
    )
}

fn lantern(point: Vec2) -> (f32, f32) {
    let Vec2 { x, y } = point;
    let is_paper = Vec2::new(x, (y + 0.12) / 0.72).length() < 0.98;
    let is_cap = x.abs() < 0.4 && (-0.95..0.7).contains(&y) || x.abs() < 0.08;
    let rib =
        ((x / (1.05 - ((y + 0.12) / 0.75).powi(2)).max(0.05).sqrt() * 2.5).fract().abs() - 0.5).abs() < 0.08;
    (
        if !is_paper {
            0.45
        } else if rib {
            0.8
        } else {
            1.0
        },
        f32::from(is_paper || is_cap),
    )
}

fn woods() -> Image {
    let mut random = Random::new(7);
    let ridge = |x: f32| -0.45 + 0.1 * (0.5 * TAU * x).sin() + 0.05 * (1.5 * TAU * x + 1.0).sin();
    let firs: Vec<Vec2> =
        (0..46).map(|_| Vec2::new(random.between(-1.0, 1.0), random.between(0.4, 1.15))).collect();
    picture(1_024, 320, |point| {
        let is_in_fir = |fir: &Vec2| {
            let aside = ((point.x - fir.x + 1.0).rem_euclid(2.0) - 1.0).abs();
            aside < 0.05 && {
                let down = (ridge(fir.x) + fir.y - point.y) / fir.y;
                aside < 0.042 * fir.y * down * (0.65 + 0.35 * (6.0 * down).fract())
            }
        };
        solid(point.y < ridge(point.x) || firs.iter().any(is_in_fir))
    })
}

impl FromWorld for Art {
    fn from_world(world: &mut World) -> Self {
        let mut images = world.resource_mut::<Assets<Image>>();
        let lobes = |point: Vec2| 0.86 + 0.1 * (4.5 * point.to_angle()).sin().abs();
        Self {
            disc: images.add(picture(64, 64, |point| solid(point.length() < 0.97))),
            glow: images.add(picture(64, 64, |point| (1.0, (1.0 - point.length()).max(0.0).powi(3)))),
            pill: images.add(picture(32, 64, |point| {
                solid(Vec2::new(point.x, (2.0 * point.y.abs() - 1.0).max(0.0)).length() < 0.96)
            })),
            haze: images.add(picture(1, 256, |point| (1.0, (0.5 - 0.5 * point.y).powi(2)))),
            leaves: images.add(picture(28, 32, leaves)),
            stalk: images.add(picture(8, 16, |point| solid(point.x.abs() < 0.7 - 0.12 * point.y))),
            blade: images.add(picture(8, 24, |point| solid(point.x.abs() < 0.3 - 0.3 * point.y))),
            lantern: images.add(picture(32, 44, lantern)),
            plank: images.add(picture(48, 16, |point| {
                let is_wood = point.x.abs() < 0.86 && point.y.abs() < 0.9;
                (
                    if is_wood { 0.85 + 0.15 * point.y } else { 0.55 },
                    f32::from(is_wood || point.y.abs() < 0.25),
                )
            })),
            bush: images.add(picture(96, 96, |point| solid(point.length() < lobes(point)))),
            woods: images.add(woods()),
        }
    }
}
