use bevy::diagnostic::{Diagnostic, DiagnosticPath, Diagnostics, RegisterDiagnostic};
use bevy::platform::time::Instant;
use bevy::prelude::*;

use super::plugin::{InnerSystems, KoopmanPlugin, KoopmanSystems};
use super::shadow::Shadow;

/// Reports step times and the surrogate's error as Bevy diagnostics, once a tick.
#[derive(Default)]
#[non_exhaustive]
pub struct KoopmanDiagnosticsPlugin;

impl KoopmanDiagnosticsPlugin {
    /// Microseconds spent swapping and stepping models.
    pub const SURROGATE_TIME: DiagnosticPath = DiagnosticPath::const_new("koopman/surrogate_time");
    /// Microseconds spent applying inputs, stepping physics, and moving bodies.
    pub const PHYSICS_TIME: DiagnosticPath = DiagnosticPath::const_new("koopman/physics_time");
    /// The root mean square of [`Shadow::error`] over all shadows and variables.
    pub const ERROR: DiagnosticPath = DiagnosticPath::const_new("koopman/error");
}

#[derive(Resource)]
struct Stopwatch(Instant);

impl Stopwatch {
    fn lap_microseconds(&mut self) -> f64 {
        let started = std::mem::replace(&mut self.0, Instant::now());
        (self.0 - started).as_secs_f64() * 1e6
    }
}

impl Plugin for KoopmanDiagnosticsPlugin {
    fn build(&self, app: &mut App) {
        let schedule = KoopmanPlugin::schedule(app);
        app.insert_resource(Stopwatch(Instant::now()))
            .register_diagnostic(Diagnostic::new(Self::SURROGATE_TIME).with_suffix(" µs"))
            .register_diagnostic(Diagnostic::new(Self::PHYSICS_TIME).with_suffix(" µs"))
            .register_diagnostic(Diagnostic::new(Self::ERROR))
            .add_systems(
                schedule,
                (
                    start.after(KoopmanSystems::Decide).before(KoopmanSystems::Surrogate),
                    time_surrogate.after(KoopmanSystems::Surrogate).before(KoopmanSystems::Apply),
                    time_physics.after(InnerSystems::ReadBack).before(KoopmanSystems::Record),
                    measure_error.in_set(KoopmanSystems::Learn),
                ),
            );
    }
}

fn start(mut stopwatch: ResMut<Stopwatch>) {
    stopwatch.0 = Instant::now();
}

fn time_surrogate(mut stopwatch: ResMut<Stopwatch>, mut diagnostics: Diagnostics) {
    let time = stopwatch.lap_microseconds();
    diagnostics.add_measurement(&KoopmanDiagnosticsPlugin::SURROGATE_TIME, || time);
}

fn time_physics(mut stopwatch: ResMut<Stopwatch>, mut diagnostics: Diagnostics) {
    diagnostics.add_measurement(&KoopmanDiagnosticsPlugin::PHYSICS_TIME, || stopwatch.lap_microseconds());
}

fn measure_error(shadows: Query<&Shadow>, mut diagnostics: Diagnostics) {
    let errors = shadows.iter().flat_map(Shadow::error);
    let (sum, count) =
        errors.fold((0.0, 0.0), |(sum, count), &error| (sum + f64::from(error).powi(2), count + 1.0));
    if count > 0.0 {
        diagnostics.add_measurement(&KoopmanDiagnosticsPlugin::ERROR, || f64::sqrt(sum / count));
    }
}
