//! What the eye sees of a game's props, by which a decorative one is judged.

use bevy::prelude::*;

use super::Game;

#[derive(Debug, Default)]
pub struct Looks {
    /// The mean distance of the tips to the side of their anchors.
    pub swing: f32,
    /// Between the ends of two links that follow each other. It means something only for chains.
    pub widest_gap: f32,
    /// Of any tip from one tick to the next.
    pub longest_stride: f32,
    pub share: f32,
}

impl Looks {
    pub fn over(ticks: u32, game: &mut Game) -> Self {
        let mut looks = Self::default();
        let samples = ticks as f32 * game.props.len() as f32;
        for _ in 0..ticks {
            let earlier: Vec<Vec2> = (0..game.props.len()).map(|index| game.tip(index)).collect();
            game.run(1);
            looks.share += game.share() / ticks as f32;
            for (index, prop) in game.props.iter().enumerate() {
                let point = |body: Entity, local: Vec2| game.point(body, local).unwrap();
                let (_, half) = prop.tip;
                let gaps =
                    prop.bodies.windows(2).map(|pair| point(pair[0], half).distance(point(pair[1], -half)));
                looks.swing += (game.tip(index) - point(prop.anchor, Vec2::ZERO)).x.abs() / samples;
                looks.widest_gap = gaps.fold(looks.widest_gap, f32::max);
                looks.longest_stride = looks.longest_stride.max(game.tip(index).distance(earlier[index]));
            }
        }
        looks
    }
}
