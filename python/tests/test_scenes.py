import os
import pickle
import subprocess
import sys
from pathlib import Path

import bevy_koopman
import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode

ROOT = Path(__file__).parents[2]
SCENE, CART_POLE, PENDULUM = "bevy_koopman/Scene-v0", "bevy_koopman/CartPole-v1", "bevy_koopman/Pendulum-v1"
TASKS = {spec.kwargs["task"]: name for name, spec in gymnasium.registry.items() if "task" in spec.kwargs}
# x'' = push / mass, with a goal that also decides the start.
PUCK = """(version: 3, time_step: 0.1,
    mechanism: (bodies: [(name: "puck", joint: Slider("x"), mass: (1, 2))], actuators: [ACTUATORS]),
    task: (goals: {"goal": (-0.2, 0.2)}, start: {"x": "-goal"}, reward: "-abs(x - goal)", hint: 100,
        end: "x > 0.5", time_limit: 30))"""
PUSH = '(name: "push", drives: "x", range: (-1, 1))'
GEARS = '(name: "push", drives: "x", values: [-1, 0, 0.5])'

pytestmark = pytest.mark.filterwarnings("ignore:.*recommend using a symmetric and normalized space")


def puck(folder, actuators=PUSH):
    (folder / "puck.ron").write_text(PUCK.replace("ACTUATORS", actuators))
    return folder / "puck.ron"


def test_every_described_scene_is_registered():
    described = {file.stem for file in ROOT.glob("scenes/*.ron") if "mechanism:" in file.read_text()}
    assert set(TASKS) == described | {"cart_pole", "swing_up"}


@pytest.mark.parametrize("task", TASKS)
def test_gymnasiums_checker_passes(task):
    # An unoptimised build takes minutes to bake the larger ones.
    backend = "surrogate" if task == "pendulum" or os.environ.get("EVERY_BAKE") else "physics"
    check_env(gymnasium.make(TASKS[task], backend=backend).unwrapped)


# Gymnasium's pendulum takes one Euler step, whose rate is off by up to 15 * 8 * 0.05**2 / 2.
@pytest.mark.parametrize(("name", "tolerance"), [("Pendulum-v1", 0.15), ("Acrobot-v1", 0.03)])
def test_spaces_and_steps_are_gymnasiums(name, tolerance):
    ours, theirs = gymnasium.make(f"bevy_koopman/{name}", backend="physics"), gymnasium.make(name)
    assert (ours.observation_space, ours.action_space) == (theirs.observation_space, theirs.action_space)
    assert ours.spec.max_episode_steps == theirs.spec.max_episode_steps
    ours.action_space.seed(0)
    observation, _ = ours.reset(seed=0)
    theirs.reset()
    joints = len(observation) // 3
    for _ in range(40):
        angles = np.arctan2(observation[1 : 2 * joints : 2], observation[0 : 2 * joints : 2])
        theirs.unwrapped.state = np.concatenate([angles, observation[2 * joints :]]).astype(np.float64)
        action = ours.action_space.sample()
        observation, reward, *_ = ours.step(action)
        expected, expected_reward, *_ = theirs.step(action)
        np.testing.assert_allclose(observation, expected, atol=tolerance)
        assert reward == pytest.approx(expected_reward, abs=1e-3)


@pytest.mark.parametrize(
    ("actuators", "space", "action", "force"),
    [
        (PUSH, gymnasium.spaces.Box(-1, 1, (1,)), [7.0], 1.0),
        (GEARS, gymnasium.spaces.Discrete(3), 2, 0.5),
        (GEARS + "," + GEARS.replace("push", "more"), gymnasium.spaces.MultiDiscrete([3, 3]), [0, 2], -0.5),
        (
            PUSH + "," + GEARS.replace("push", "more"),
            gymnasium.spaces.Box(-1, np.float32([1, 0.5])),
            [0.2, 0.4],
            0.7,
        ),
    ],
)
def test_a_scene_decides_the_action_space(tmp_path, actuators, space, action, force):
    env = gymnasium.make(SCENE, scene=puck(tmp_path, actuators), backend="physics")
    assert env.action_space == space
    env.unwrapped.set_parameters({"puck.mass": 2.0, "goal": 0.1})
    env.reset(seed=0)
    observation, reward, *_ = env.step(action)
    assert (observation[1], reward) == pytest.approx((0.1 * force / 2, -0.2), abs=1e-5)


def test_a_scene_without_actuators_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no actuators"):
        gymnasium.make(SCENE, scene=puck(tmp_path, ""), backend="physics")


def test_parameters_are_read_and_set_for_each_environment(tmp_path):
    envs = gymnasium.make_vec(SCENE, 70, scene=puck(tmp_path))
    observations, _ = envs.reset(seed=0)
    drawn = envs.get_parameters()
    assert np.array_equal(drawn["goal"], observations[:, 2]) and 1.4 < drawn["puck.mass"].mean() < 1.6
    masses = np.r_[np.linspace(1, 2, 68), 10, np.nan]
    envs.set_parameters({"puck.mass": masses, "goal": 0.15})
    observations, _ = envs.reset(seed=1)
    np.testing.assert_allclose(observations, [[-0.15, 0, 0.15]] * 70)
    observations, *_, info = envs.step(np.ones((70, 1)))
    np.testing.assert_allclose(observations[:, 1], 0.1 / envs.get_parameters()["puck.mass"], rtol=0.03)
    np.testing.assert_allclose(envs.get_parameters()["puck.mass"][:69], masses[:69], rtol=1e-6)
    assert np.flatnonzero(info["untrusted"]).tolist() == [68]

    for wrong, cause in [
        ({"puck.mass": -1}, "above 0"),
        ({"puck.mas": 1}, "did you mean"),
        ({"goal": [1, 2]}, "70"),
    ]:
        with pytest.raises(ValueError, match=cause):
            envs.set_parameters(wrong)
    envs.set_parameters({"goal": None})
    assert len(np.unique(envs.reset()[0][:, 2])) == 70


def test_without_a_fallback_an_untrusted_step_truncates(tmp_path):
    envs = gymnasium.make_vec(SCENE, 2, scene=puck(tmp_path), fallback=False)
    envs.set_parameters({"puck.mass": [1.5, 10]})
    before, _ = envs.reset(seed=0)
    after, _, terminated, truncated, info = envs.step(np.ones((2, 1)))
    assert truncated.tolist() == info["untrusted"].tolist() == [False, True] and not terminated.any()
    assert np.array_equal(after[1], before[1])


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("is_described", [False, True])
def test_each_autoreset_mode_is_that_of_gymnasiums_own_vector(tmp_path, mode, is_described):
    name, keywords = (SCENE, {"scene": puck(tmp_path)}) if is_described else (CART_POLE, {})
    ours = gymnasium.make_vec(name, 3, backend="physics", autoreset_mode=mode, **keywords)
    theirs = gymnasium.make_vec(name, 3, "sync", {"autoreset_mode": mode}, backend="physics", **keywords)
    # Every start is the same, so the two draw alike.
    for envs in [ours, *(env.unwrapped for env in theirs.envs)]:
        envs.set_parameters({"puck.mass": 1.0, "goal": 0.0} if is_described else {})
    for env in theirs.envs:
        env.unwrapped.reset = keeping_starts(env.unwrapped.reset)
    ours.reset(options={"low": 0.01, "high": 0.01})
    theirs.reset()
    endings = 0
    for step in range(70):
        actions = np.float32([[1], [0.6], [0]]) if is_described else np.array([1, step % 3 > 0, step % 2])
        *results, info = ours.step(actions)
        *expected, expected_info = theirs.step(actions)
        for result, wanted in zip(results, expected, strict=True):
            np.testing.assert_allclose(result, wanted, atol=2e-3)
        ended = results[2] | results[3]
        endings += ended.sum()
        assert ("final_obs" in info) == ("final_obs" in expected_info)
        if "final_obs" in info:
            assert np.array_equal(info["_final_obs"], ended) and set(info["final_obs"][~ended]) <= {None}
            np.testing.assert_allclose(
                *(np.stack(own["final_obs"][ended]) for own in (info, expected_info)), atol=2e-3
            )
        if mode is AutoresetMode.DISABLED and ended.any():
            with pytest.raises(ValueError, match="reset it first"):
                ours.step(actions)
            np.testing.assert_allclose(
                *(envs.reset(options={"reset_mask": ended})[0] for envs in (ours, theirs)), atol=2e-3
            )
    assert endings >= 8


def keeping_starts(reset):
    return lambda seed=None, options=None: reset(seed=seed, options={"low": 0.01, "high": 0.01})


def test_a_resets_bounds_hold_at_autoresets_until_the_next_reset():
    envs = gymnasium.make_vec(CART_POLE, 8, autoreset_mode="SameStep")
    for options, low, high in [({"low": 0.1, "high": 0.12}, 0.1, 0.12), (None, -0.05, 0.05)]:
        envs.reset(seed=0, options=options)
        steps = [envs.step(np.ones(8, int)) for _ in range(40)]
        starts = np.concatenate([observations[terminated] for observations, _, terminated, *_ in steps])
        assert len(starts) > 16 and low <= starts.min() < starts.max() <= high


@pytest.mark.parametrize("name", [CART_POLE, PENDULUM])
def test_a_picture_shows_where_the_pole_points(name):
    env = gymnasium.make(name, backend="physics", render_mode="rgb_array")
    leans = []
    for angle in (-0.2, 0.2):
        start = [0, angle, 0, 0] if name == CART_POLE else [-angle, 0]
        env.reset(options={"low": start, "high": start})
        rows, columns = np.nonzero((env.render() == (0, 114, 178)).all(axis=-1))
        leans.append((columns[rows == rows.min()].mean() - 300) / (200 - rows.min()))
    np.testing.assert_allclose(leans, np.tan([-0.2, 0.2]), atol=0.03)
    envs = gymnasium.make_vec(name, 2, backend="physics", render_mode="rgb_array")
    envs.reset()
    assert [(picture.shape, picture.dtype) for picture in envs.render()] == [((400, 600, 3), np.uint8)] * 2


def test_a_forked_worker_can_fit_after_its_parent_has(tmp_path):
    program = f"""
import bevy_koopman, gymnasium, pathlib
def make(force):
    scene = pathlib.Path({str(tmp_path)!r}) / f"{{force}}.ron"
    little = "recording: (episodes: 6), model: (degree: 3)"
    scene.write_text(f"(version: 1, cart_pole: (force: {{force}}), {{little}})")
    return gymnasium.make({CART_POLE!r}, scene=scene)
forces = iter([11.0, 12.0])
envs = gymnasium.vector.AsyncVectorEnv([lambda: make(next(forces))], context="fork")
print(envs.reset(seed=0)[0].shape)
envs.close()
"""
    ran = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=600, check=False
    )
    assert ran.stdout == "(1, 4)\n", ran.stderr


def test_a_stored_table_balances_gymnasiums_own_cart_pole():
    policy = pickle.loads(pickle.dumps(bevy_koopman.Policy.load(ROOT / "assets/cart_pole.policy.ron")))
    env = gymnasium.make("CartPole-v1")
    observation, _ = env.reset(seed=0)
    for _ in range(300):
        observation, _, terminated, *_ = env.step(policy.act(observation))
        assert not terminated


def test_a_stored_network_swings_up_gymnasiums_own_pendulum():
    policy = bevy_koopman.Policy.load(ROOT / "python/tests/pendulum.policy.ron")
    envs = gymnasium.make_vec("Pendulum-v1", 20)
    observations, _ = envs.reset(seed=0)
    assert policy.act(observations[3]) == pytest.approx(policy.act(observations)[3], abs=1e-5)
    total = 0
    for _ in range(200):
        observations, rewards, *_ = envs.step(policy.act(observations))
        total += rewards.mean()
    assert total > -250
    for wrong, cause in [([0, 1], "3 numbers"), ([0, np.nan, 0], "finite")]:
        with pytest.raises(ValueError, match=cause):
            policy.act(wrong)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({}, "path of a scene file"),
        ({"task": "pendulm"}, "did you mean `pendulum`"),
        ({"task": "pendulum", "render_mode": "ansi"}, "rgb_array"),
        ({"task": "pendulum", "model": ROOT / "assets/cart_pole.model.ron"}, "theta"),
    ],
)
def test_a_wrong_keyword_is_named(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        bevy_koopman.SceneVectorEnv(**keywords)


def test_stable_baselines3_sees_endings_as_in_its_own_vector():
    util = pytest.importorskip("stable_baselines3.common.env_util")
    from bevy_koopman.sb3 import make_vec_env

    for make in (make_vec_env, util.make_vec_env):
        envs = make(PENDULUM, 2, seed=0)
        envs.reset()
        for _ in range(200):
            observations, _, ended, infos = envs.step(np.zeros((2, 1), np.float32))
        assert ended.all() and infos[1]["TimeLimit.truncated"] and infos[1]["episode"]["l"] == 200
        assert abs(observations[1, 2]) <= 1 and not np.array_equal(
            infos[1]["terminal_observation"], observations[1]
        )
