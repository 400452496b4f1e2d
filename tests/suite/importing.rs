//! `koopman import`. The Python tests hold Gymnasium's models against MuJoCo itself.

use bevy_koopman::experiment::Scene;

use crate::contacts::watch;
use crate::mechanisms::{assert_near, last};
use crate::support::*;

const ARM: &str = r#"<mujoco model="arm">
  <option timestep="0.01" gravity="0 0 -10" integrator="RK4"/>
  <default><joint axis="0 1 0"/></default>
  <worldbody>
    <camera name="side" pos="0 -3 1"/>
    <body name="upper arm" pos="0 0 2">
      <joint name="shoulder" ref="30" stiffness="40" springref="30" damping="10"/>
      <inertial pos="0 0 -0.5" mass="2" diaginertia="0.1 0.1 0.1"/>
    </body>
  </worldbody>
  <actuator><motor name="lift" joint="shoulder" gear="5" ctrlrange="-1 1"/></actuator>
</mujoco>"#;

#[test]
fn a_joint_keeps_its_name_its_sign_and_its_zero() {
    let folder = Folder::new();
    folder.write("arm.xml", ARM);
    let report = folder.json("import arm.xml --out arm.ron");
    assert_eq!((&report["state"][0], &report["actuators"][0]), (&"shoulder".into(), &"lift".into()));
    let text = folder.read("arm.ron").replace("task: (", r#"task: (observe: ["shoulder", "upper_arm.x"], "#);
    for motion in watch(Scene::from_ron(&text).unwrap(), 300, 0) {
        assert_near(&motion[0], &[30_f64.to_radians(), 0.0], 1e-5);
        // The gear balances the spring and the weight. A turn about y takes what hangs towards −x.
        let turn = last(&motion)[0] - 30_f64.to_radians();
        assert_near(&[40.0 * turn + 10.0 * turn.sin(), last(&motion)[1]], &[5.0, -0.5 * turn.sin()], 1e-3);
    }
}

#[test]
fn what_would_change_the_motion_is_refused_and_nothing_is_written() {
    let folder = Folder::new();
    let second = r#"<joint name="twist" axis="0 0 1"/><inertial"#;
    let tied = r#"<equality><joint joint1="shoulder"/></equality><actuator>"#;
    for (right, wrong, cause) in [
        ("<inertial", second, "not planar"),
        ("<actuator>", tied, "would change the motion"),
        ("timestep=", "viscosity=\"0.1\" timestep=", "would change the motion"),
        ("</worldbody>", "", "not a valid MJCF model"),
    ] {
        folder.write("arm.xml", ARM.replace(right, wrong));
        folder.fails("import arm.xml --out arm.ron", 1, cause);
        assert!(!folder.path("arm.ron").exists());
    }
}
