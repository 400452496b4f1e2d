import pickle
import sys
import threading
from pathlib import Path

import bevy_koopman
import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

CART_POLE, SWING_UP = "bevy_koopman/CartPole-v1", "bevy_koopman/CartPoleSwingUp-v0"
ASSETS = Path(__file__).parents[2] / "assets"
on_both_backends = pytest.mark.parametrize("backend", ["surrogate", "physics"])


def balance(observations):
    return (observations @ [0.05, 0.2, 3.0, 0.6] > 0).astype(np.int64)


@on_both_backends
@pytest.mark.parametrize("name", [CART_POLE, SWING_UP])
def test_gymnasiums_checker_passes(name, backend):
    check_env(gymnasium.make(name, backend=backend).unwrapped)


@on_both_backends
def test_spaces_steps_and_endings_are_gymnasiums(backend):
    ours, theirs = gymnasium.make(CART_POLE, backend=backend), gymnasium.make("CartPole-v1")
    assert (ours.observation_space, ours.action_space) == (theirs.observation_space, theirs.action_space)
    ours.action_space.seed(0)
    for seed in range(10):
        observation, _ = ours.reset(seed=seed)
        assert np.abs(observation).max() <= 0.05
        ended = False
        while not ended:
            theirs.reset()
            theirs.unwrapped.state = observation.astype(np.float64)
            action = ours.action_space.sample()
            observation, reward, ended, _, _ = ours.step(action)
            expected, expected_reward, *_ = theirs.step(action)
            # Gymnasium's Euler step moves positions by the old velocity, and Rapier's by the mean.
            assert (np.abs(observation - expected) <= [0.003, 0.003, 0.005, 0.02]).all()
            assert reward == expected_reward
            assert ended == (abs(observation[0]) > 2.4 or abs(observation[2]) > np.radians(12))


@on_both_backends
def test_a_balanced_pole_is_truncated_after_500_steps(backend):
    envs = gymnasium.make_vec(CART_POLE, 4, backend=backend)
    assert isinstance(envs.unwrapped, bevy_koopman.SceneVectorEnv)
    observations, _ = envs.reset(seed=1)
    for step in range(1, 501):
        observations, rewards, terminated, truncated, _ = envs.step(balance(observations))
        assert (rewards == 1).all() and not terminated.any() and (truncated == (step == 500)).all()
    assert envs.unwrapped.on_physics() == (4 if backend == "physics" else 0)


@on_both_backends
def test_the_step_after_an_ending_resets(backend):
    envs = gymnasium.make_vec(CART_POLE, 16, backend=backend)
    assert envs.metadata["autoreset_mode"] == gymnasium.vector.AutoresetMode.NEXT_STEP
    envs.reset(seed=2)
    was_over, endings = np.zeros(16, bool), 0
    for _ in range(60):
        observations, rewards, terminated, truncated, _ = envs.step(np.ones(16, np.int64))
        assert observations in envs.observation_space
        assert (rewards == ~was_over).all() and not (terminated & was_over).any() and not truncated.any()
        assert (np.abs(observations[was_over]) <= 0.05).all()
        assert (np.abs(observations[terminated, 2]) > np.radians(12)).all()
        was_over, endings = terminated, endings + terminated.sum()
    assert endings > 48


@on_both_backends
def test_a_seed_repeats_a_run_and_no_array_is_written_twice(backend):
    envs = gymnasium.make_vec(CART_POLE, 8, backend=backend)
    actions = np.random.default_rng(0).integers(2, size=(80, 8))

    def run(seed, keep):
        start = keep(envs.reset(seed=seed)[0])
        return [start] + [keep(array) for row in actions for array in envs.step(row)[:4]]

    kept, copied = run(5, lambda array: array), run(5, np.copy)
    assert all(np.array_equal(first, second) for first, second in zip(kept, copied, strict=True))
    assert not np.array_equal(run(6, np.copy)[0], kept[0])
    assert len(np.unique(kept[0], axis=0)) == 8


@on_both_backends
def test_the_swing_up_starts_hanging_and_earns_nothing_there(backend):
    env = gymnasium.make(SWING_UP, backend=backend)
    observation, _ = env.reset(seed=0)
    for step in range(100):
        assert abs(observation[2]) > 2.5
        observation, reward, terminated, truncated, _ = env.step((step + 1) // 2 % 2)
        assert (reward, terminated, truncated) == (0, False, False)


def test_reset_takes_gymnasiums_bounds():
    observation, _ = gymnasium.make(CART_POLE).reset(seed=0, options={"low": 0.1, "high": 0.11})
    assert ((observation >= 0.1) & (observation <= 0.11)).all()


def test_a_scene_changes_the_physics(tmp_path):
    scene = tmp_path / "strong.ron"
    scene.write_text("(version: 1, cart_pole: (force: 20.0, time_limit: 3))")
    env = gymnasium.make(CART_POLE, backend="physics", scene=scene)
    before, after = env.reset(seed=0)[0], env.step(1)[0]
    assert after[1] - before[1] == pytest.approx(2 * 0.195, abs=0.005)
    assert [env.step(0)[3] for _ in range(2)] == [False, True]


def test_a_model_can_be_given_and_crosses_processes():
    model = pickle.loads(pickle.dumps(bevy_koopman.Model.load(ASSETS / "cart_pole_full.model.ron")))
    envs = gymnasium.make_vec(CART_POLE, 2, "async", {"context": "spawn"}, model=model)
    observations, _ = envs.reset(seed=0)
    expected = model.step(observations[:, [0, 2, 1, 3]], [0, 1])[:, [0, 2, 1, 3]]
    np.testing.assert_allclose(envs.step(np.array([0, 1]))[0], expected, atol=1e-5)
    envs.close()


def test_other_threads_run_during_a_step():
    envs = gymnasium.make_vec(CART_POLE, 1024, backend="physics").unwrapped
    envs.reset(seed=0)
    actions, asked, answered = np.ones(1024, np.int64), threading.Event(), threading.Event()
    thread = threading.Thread(target=lambda: asked.wait() and answered.set())
    usual = sys.getswitchinterval()
    # Now the other thread runs only if this one lets go of the lock.
    sys.setswitchinterval(1000.0)
    try:
        thread.start()
        asked.set()
        for _ in range(20):
            envs.step(actions)
        assert answered.is_set()
    finally:
        sys.setswitchinterval(usual)


@pytest.mark.parametrize(
    ("actions", "cause"),
    [
        ([0, 2], "no action 2"),
        ([-1, 0], "no action -1"),
        ([0, 2**40], "no action 1099511627776"),
        ([0.5, 1.0], "whole number"),
        ([0, 1, 0], r"shape \(2,\)"),
        (None, "whole number"),
    ],
)
def test_a_wrong_action_is_named_and_moves_nothing(actions, cause):
    envs, untouched = (gymnasium.make_vec(CART_POLE, 2) for _ in range(2))
    with pytest.raises(gymnasium.error.ResetNeeded):
        envs.step([0, 1])
    envs.reset(seed=0)
    untouched.reset(seed=0)
    with pytest.raises(ValueError, match=cause):
        envs.step(actions)
    assert np.array_equal(envs.step([0, 1])[0], untouched.step([0, 1])[0])


@pytest.mark.parametrize(
    ("keywords", "error", "cause"),
    [
        ({"backend": "rapier"}, ValueError, "backend must be"),
        ({"num_envs": 0}, ValueError, "at least 1"),
        ({"num_envs": 10**12}, ValueError, "too many environments"),
        ({"scene": "nowhere.ron"}, FileNotFoundError, "nowhere.ron"),
        ({"scene": ASSETS.parent / "scenes/rope.ron"}, ValueError, "no actuators"),
        ({"model": ASSETS / "rope.model.ron"}, ValueError, "angle_0"),
        ({"model": ASSETS / "cart_pole.policy.ron"}, ValueError, "policy"),
    ],
)
def test_a_wrong_keyword_is_named(keywords, error, cause):
    with pytest.raises(error, match=cause):
        gymnasium.make_vec(CART_POLE, **keywords)
