"""Our equations beside MuJoCo itself, on Gymnasium's models."""

import os
import shutil
import subprocess

import bevy_koopman  # noqa: F401
import gymnasium
import numpy as np
import pytest

KOOPMAN = shutil.which(os.environ.get("KOOPMAN", "koopman"))
STEPS = 256
WALKERS = ["Hopper-v5", "Walker2d-v5", "HalfCheetah-v5"]


def random_steps(theirs):
    """The states before and after each step, its action, and what it gave."""
    theirs.action_space.seed(0)
    theirs.reset(seed=0)
    rows = []
    for _ in range(STEPS):
        before, action = theirs.unwrapped.state_vector(), theirs.action_space.sample()
        observation, reward, terminated, truncated, _ = theirs.step(action)
        rows.append((before, theirs.unwrapped.state_vector(), action, observation, reward, terminated))
        if terminated or truncated:
            theirs.reset()
    return map(np.array, zip(*rows, strict=True))


def step_from(ours, states, actions):
    ours.reset(seed=0)
    ours.unwrapped.state = states
    return ours.step(actions)


def errors(ours, before, after):
    """For each step, as a share of its change."""
    miss = ours.unwrapped.state - after
    joints = miss.shape[1] // 2
    miss[:, :joints] = (miss[:, :joints] + np.pi) % (2 * np.pi) - np.pi
    return np.linalg.norm(miss, axis=1) / np.linalg.norm(after - before, axis=1)


@pytest.mark.skipif(KOOPMAN is None, reason="needs the koopman command, or its path in KOOPMAN")
@pytest.mark.parametrize("name", [*WALKERS, "Reacher-v5", "InvertedPendulum-v5", "InvertedDoublePendulum-v5"])
def test_an_imported_model_follows_mujoco(tmp_path, name):
    theirs, scene = gymnasium.make(name), tmp_path / "scene.ron"
    model, frame_skip = theirs.unwrapped.model, str(theirs.unwrapped.frame_skip)
    arguments = ["import", theirs.unwrapped.fullpath, "--frame-skip", frame_skip, "--out", scene]
    subprocess.run([KOOPMAN, *arguments], check=True)
    ours = gymnasium.make_vec("bevy_koopman/Scene-v0", STEPS, scene=scene, backend="equations")
    assert list(ours.unwrapped.state_names[: model.nq]) == [model.joint(own).name for own in range(model.nq)]
    assert ours.single_action_space == theirs.action_space
    before, after, actions, *_ = random_steps(theirs)
    step_from(ours, before, actions)
    median = np.median(errors(ours, before, after))
    print(f"{name}: {100 * median:.2f} %")
    assert median < 0.05


@pytest.mark.parametrize("name", WALKERS)
def test_a_registered_walker_has_gymnasiums_rules(name):
    theirs, ours = gymnasium.make(name), gymnasium.make_vec(f"bevy_koopman/{name}", STEPS)
    assert ours.single_action_space == theirs.action_space
    assert gymnasium.spec(f"bevy_koopman/{name}").max_episode_steps == theirs.spec.max_episode_steps
    ours.set_parameters({"strength": 1.0, "grip": 0.4 if name == "HalfCheetah-v5" else 1.0})
    before, _, actions, observations, rewards, endings = random_steps(theirs)
    seen, earned, ended, *_ = step_from(ours, before, actions)
    change = np.linalg.norm(np.diff(observations, axis=0), axis=1)
    assert np.median(np.linalg.norm(seen - observations, axis=1)) < 0.1 * np.median(change)
    assert np.median(np.abs(earned - rewards)) < 0.1 * rewards.std()
    assert np.mean(ended == endings) > 0.98
