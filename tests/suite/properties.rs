//! Every format round-trips, and no damage to a file makes its reader panic.

use bevy_koopman::experiment::Scene;
use bevy_koopman::koopman::*;
use bevy_koopman::prelude::{Bins, KoopmanModel, Policy, Signature};
use bevy_koopman::trajectory::{Columns, Trajectories};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::support::*;

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

const SPLICES: [&str; 16] = [
    "",
    "0",
    "1",
    "9",
    "-1",
    "1e308",
    "1e-308",
    "NaN",
    "inf",
    "4294967295",
    "18446744073709551615",
    "[]",
    "\"",
    ",",
    "\n",
    ";",
];

/// Replaces a whole number or word, drops or repeats a line, changes a byte, or cuts the file short.
fn damage(text: &[u8], edits: &[(u8, prop::sample::Index, usize)]) -> Vec<u8> {
    let mut bytes = text.to_vec();
    for &(kind, place, choice) in edits {
        let at = place.index(bytes.len().max(1)).min(bytes.len());
        let around = |inside: &dyn Fn(&u8) -> bool| {
            at - bytes[..at].iter().rev().take_while(|byte| inside(byte)).count()
                ..at + bytes[at..].iter().take_while(|byte| inside(byte)).count()
        };
        let (word, line) = (
            around(&|byte| byte.is_ascii_alphanumeric() || b".-".contains(byte)),
            around(&|byte| *byte != b'\n'),
        );
        let (range, replacement) = match kind {
            0..6 => (word, SPLICES[choice % SPLICES.len()].as_bytes().to_vec()),
            6 => (line, Vec::new()),
            7 => (line.clone(), bytes[line].repeat(2)),
            8 => (at..(at + 1).min(bytes.len()), vec![choice as u8]),
            _ => (at..bytes.len(), Vec::new()),
        };
        bytes.splice(range, replacement);
    }
    bytes
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn trajectories_round_trip(
        name in "[=+@a-z]{1,3}[ ,;\"<&é]?[a-z]",
        episodes in vec(vec((prop::num::f64::NORMAL | prop::num::f64::ZERO, -1e3..1e3), 2..9), 1..5),
        step in 1u32..2_000,
    ) {
        let signature = Signature::new([format!("{name}1")]).with_controls([format!("{name}2")]).with_time_step(f64::from(step) / 1e3);
        let (mut data, folder) = (Trajectories::new(signature.clone()).unwrap(), Folder::new());
        for rows in episodes {
            data.push(rows.iter().map(|row| row.0).collect(), rows[1..].iter().map(|row| row.1).collect()).unwrap();
        }
        data.save(folder.path("data.csv")).unwrap();
        let read = Columns::new(signature.state()).controls(signature.controls()).read([folder.path("data.csv")]).unwrap().trajectories;
        prop_assert_eq!((read.signature(), read.episodes()), (data.signature(), data.episodes()));
    }

    #[test]
    fn models_round_trip(seed: u64, degree in 1usize..4, delays in 0usize..3, radial in 0usize..3, form in 0..4, ratio in 0.1..1.0) {
        let (data, folder) = (orbits(seed, 20, 20, swing), Folder::new());
        let full = Edmd::new(degree).delays(delays).radial_functions(radial).fit(&data).unwrap();
        let model = match form {
            0 => full.with_relift(Relift::Never),
            1 => Hierarchy::of(&full, Linkage::Average).unwrap().cut(ratio, 0.5, ClusteredStep::Before),
            2 => full.low_rank(2),
            _ => Tolerance::new(0.9).only(Form::Pruned).compress(&full, &data).map(|compressed| compressed.model),
        }.unwrap();
        model.save(folder.path("model.ron")).unwrap();
        prop_assert_eq!(Model::load(folder.path("model.ron")).unwrap(), model);
    }

    #[test]
    fn policies_and_scenes_round_trip(bins in vec(("\\PC{1,6}", -9f32..0.0, 0.1f32..9.0, 1u32..5), 1..4), actions in 1usize..4, mass in 0.01f32..9.0, rope: bool) {
        let folder = Folder::new();
        let policy = Policy::new(bins.into_iter().map(|(name, low, high, count)| Bins::new(name, low, high, count)), actions).unwrap();
        policy.save(folder.path("policy.ron")).unwrap();
        prop_assert_eq!(Policy::load(folder.path("policy.ron")).unwrap(), policy);
        let system = if rope { format!("rope: (link_mass: {mass})") } else { format!("cart_pole: (pole_mass: {mass}), agent: ()") };
        let scene = Scene::from_ron(&format!("(version: 1, count: {actions}, {system})")).unwrap();
        scene.save(folder.path("scene.ron")).unwrap();
        prop_assert_eq!(Scene::load(folder.path("scene.ron")).unwrap(), scene);
    }
}

proptest! {
    #![proptest_config(seeded(6_000))]

    #[test]
    fn damaged_files_give_errors_that_name_them(which in 0usize..8, edits in vec((0u8..10, any::<prop::sample::Index>(), any::<usize>()), 1..4)) {
        let name = ["full.model.ron", "clustered.model.ron", "svd.model.ron", "pruned.model.ron", "policy.ron", "cart_pole.scene.ron", "rope.scene.ron", "trajectories.csv"][which];
        let folder = Folder::new();
        let path = folder.write(name, damage(&std::fs::read(project_file("tests/fixtures/v1").join(name)).unwrap(), &edits));
        let outcome = match which {
            // What still loads must also be safe to use.
            0..4 => Model::load(&path).map(|model| _ = (model.modes(), model.bounds(), model.term_names(), model.check_against(&model), model.low_rank(1), Hierarchy::of(&model, Linkage::Ward).map(drop), KoopmanModel::from(model))),
            4 => Policy::load(&path).map(|policy| _ = (policy.greedy(), policy.action(&[f32::NAN, 1e30]))),
            5 | 6 => Scene::load(&path).map(drop),
            _ => Columns::new(["x", "theta"]).action("action").read([&path]).map(|loaded| _ = Edmd::new(2).fit(&loaded.trajectories)),
        };
        if let Err(error) = outcome {
            prop_assert!(error.to_string().contains(name), "{}", error);
        }
    }
}
