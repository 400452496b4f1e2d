use std::marker::PhantomData;
use std::sync::Arc;

use bevy::asset::io::Reader;
use bevy::asset::{AssetLoader, AsyncReadExt, LoadContext};
use bevy::prelude::*;

use crate::base::limits;
use crate::koopman::step::kernel::Kernel;
use crate::koopman::step::lifted_kernel::LiftedKernel;
use crate::koopman::{Model, Relift};

/// A [`Model`] as a Bevy asset, compiled for this processor.
///
/// Load one with `asset_server.load("crane.model.ron")`, or add one with `KoopmanModel::from`.
/// When the asset changes, as on a hot reload, entities use the new model from the next tick.
#[derive(Asset, TypePath, Clone, Debug)]
pub struct KoopmanModel(pub(super) Arc<Compiled>);

#[derive(Debug)]
pub(super) struct Compiled {
    pub model: Model,
    pub kernel: AnyKernel,
    /// For each state variable, the change beyond which a step is no motion, and the model has diverged.
    leaps: Vec<f32>,
}

/// A leap is so many times the whole range that a variable had in the data. A drift out of that range is none.
const RANGES_IN_A_LEAP: f64 = 4.0;

impl Compiled {
    pub fn is_leap(&self, state: &[f32], next: impl Fn(usize) -> f32) -> bool {
        state
            .iter()
            .zip(&self.leaps)
            .enumerate()
            .any(|(variable, (value, &leap))| (next(variable) - value).abs() > leap)
    }
}

#[derive(Debug)]
pub(super) enum AnyKernel {
    EveryStep(Kernel),
    Lifted(LiftedKernel),
}

impl KoopmanModel {
    /// The model itself.
    pub fn model(&self) -> &Model {
        &self.0.model
    }

    /// Whether they are copies of one asset, not merely equal.
    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl From<Model> for KoopmanModel {
    fn from(model: Model) -> Self {
        let lifted = (model.relift() != Relift::EVERY_STEP).then(|| LiftedKernel::new(&model)).flatten();
        let kernel = lifted.map_or_else(|| AnyKernel::EveryStep(Kernel::new(&model)), AnyKernel::Lifted);
        let bounds = model.bounds();
        let leap = |(variable, name): (usize, &String)| {
            let own = bounds.iter().find(|bounds| bounds.name == *name && bounds.low < bounds.high);
            let own = own.filter(|_| !model.signature().is_angle(variable));
            own.map_or(f32::INFINITY, |own| (RANGES_IN_A_LEAP * (own.high - own.low)) as f32)
        };
        let leaps = model.signature().state().iter().enumerate().map(leap).collect();
        Self(Arc::new(Compiled { model, kernel, leaps }))
    }
}

/// An asset that is one of our RON files.
pub(crate) trait FromRon: Asset + Sized {
    const EXTENSIONS: &[&str];
    /// The name of its loader, which Bevy's `.meta` files hold.
    const LOADER: &str;

    fn read(text: &str) -> crate::Result<Self>;
}

impl FromRon for KoopmanModel {
    const EXTENSIONS: &[&str] = &["model.ron"];
    const LOADER: &str = "bevy_koopman::surrogate::asset::ModelLoader";

    fn read(text: &str) -> crate::Result<Self> {
        Model::from_ron(text).map(Self::from)
    }
}

struct RonLoader<A>(PhantomData<A>);

impl<A: FromRon> TypePath for RonLoader<A> {
    fn type_path() -> &'static str {
        A::LOADER
    }

    fn short_type_path() -> &'static str {
        A::LOADER
    }
}

impl<A: FromRon> AssetLoader for RonLoader<A> {
    type Asset = A;
    type Settings = ();
    type Error = BevyError;

    async fn load(&self, reader: &mut dyn Reader, _: &(), _: &mut LoadContext<'_>) -> Result<A> {
        let mut bytes = Vec::new();
        reader.take(limits::FILE_BYTES + 1).read_to_end(&mut bytes).await?;
        limits::check("bytes in a file", bytes.len(), limits::FILE_BYTES)?;
        Ok(crate::base::files::parse_bytes(&bytes, A::read)?)
    }

    fn extensions(&self) -> &[&str] {
        A::EXTENSIONS
    }
}

#[derive(Resource)]
struct LoaderRegistered<A>(PhantomData<A>);

/// Headless apps need no asset server: models can still be added to `Assets` directly.
pub(crate) fn register<A: FromRon>(app: &mut App) {
    let world = app.world();
    if world.contains_resource::<AssetServer>() && !world.contains_resource::<LoaderRegistered<A>>() {
        let earlier = app.world_mut().remove_resource::<Assets<A>>();
        app.init_asset::<A>()
            .register_asset_loader(RonLoader::<A>(PhantomData))
            .insert_resource(LoaderRegistered::<A>(PhantomData));
        // Bevy starts an empty store. Models that were added before the asset plugin keep theirs.
        if let Some(earlier) = earlier.filter(|earlier| !earlier.is_empty()) {
            app.world().resource::<AssetServer>().register_asset(&earlier);
            app.insert_resource(earlier);
        }
    } else {
        app.init_resource::<Assets<A>>();
    }
}
