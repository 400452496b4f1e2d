"""What programs expect of any environment, each beside Gymnasium's or Stable-Baselines3's own."""

import copy
import pickle
from pathlib import Path

import bevy_koopman
import gymnasium
import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
SCENE, CART_POLE, PENDULUM = "bevy_koopman/Scene-v0", "bevy_koopman/CartPole-v1", "bevy_koopman/Pendulum-v1"
PUCK = """(version: 4, time_step: 0.1,
    mechanism: (bodies: [(name: "puck", joint: Slider("x"), mass: (1, 2), linear_damping: 2)],
        actuators: [(name: "push", drives: "x", range: (-1, 1))]),
    task: (goals: {"goal": (-1, 1)}, start: {"x": (-1, 1)}, reward: "2", hint: "x", success: "x > 0",
        time_limit: 4))"""
COPIERS = [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))]

pytestmark = pytest.mark.filterwarnings("ignore:.*recommend using a symmetric and normalized space")


def puck(folder, right="", other=""):
    (folder / "puck.ron").write_text(PUCK.replace(right, other))
    return {"scene": folder / "puck.ron"}


@pytest.mark.parametrize("copier", COPIERS)
@pytest.mark.parametrize("name", [CART_POLE, PENDULUM])
def test_a_copy_goes_on_as_its_original_does_and_leaves_it_alone(name, copier):
    env, untouched = (gymnasium.make(name, max_episode_steps=5) for _ in range(2))
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(14)]

    def play(env, actions):
        seen = []
        for action in actions:
            observation, _, terminated, truncated, _ = env.step(action)
            seen.append(env.reset()[0] if terminated or truncated else observation)
        return seen

    assert np.array_equal(copier(env).reset(seed=1)[0], env.reset(seed=1)[0])
    untouched.reset(seed=1)
    play(env, actions[:2])
    expected = play(untouched, actions)[2:]
    assert np.array_equal(play(copier(env), actions[2:]), expected)
    assert np.array_equal(play(env, actions[2:]), expected)


@pytest.mark.parametrize("copier", COPIERS)
@pytest.mark.parametrize("backend", ["surrogate", "physics"])
def test_a_copy_of_a_vector_keeps_its_parameters_clocks_and_coming_starts(tmp_path, backend, copier):
    envs = gymnasium.make_vec(SCENE, 3, backend=backend, **puck(tmp_path))
    envs.reset(seed=0)
    envs.set_parameters({"goal": [0.5, np.nan, np.nan]})
    (tmp_path / "puck.ron").unlink()
    push = np.ones((3, 1))
    twins = []
    for _ in range(12):
        twins.append(copier(envs))
        expected = envs.step(push)[:4]
        for twin in twins:
            assert all(map(np.array_equal, twin.step(push)[:4], expected))


@pytest.mark.parametrize(
    ("name", "state", "action"),
    [("Pendulum-v1", [0, 0], [0.0]), ("Acrobot-v1", [0.5, -1, 0, 1], 2), ("CartPole-v1", [1, 2, 0.1, 0], 1)],
)
def test_the_state_is_read_and_set_as_gymnasiums(name, state, action):
    seen = []
    for env in gymnasium.make(name), gymnasium.make(f"bevy_koopman/{name}", backend="physics"):
        env.reset(seed=0)
        env.unwrapped.state = np.array(state, float)
        env.unwrapped.state[0] -= 0.05
        observation = env.step(np.array(action))[0]
        seen.append(np.concatenate([observation, env.unwrapped.state]))
    np.testing.assert_allclose(*seen, atol=0.005)
    for wrong, cause in [([0], "shape"), (np.full(len(state), np.nan), "finite")]:
        with pytest.raises(ValueError, match=cause):
            env.unwrapped.state = wrong


def test_a_vector_of_cart_poles_has_its_state_as_gymnasiums():
    seen = []
    for envs in gymnasium.make_vec("CartPole-v1", 3), gymnasium.make_vec(CART_POLE, 3):
        envs.reset(seed=0)
        envs.unwrapped.state = np.arange(12.0).reshape(4, 3) / 100
        seen.append(envs.step(np.ones(3, int))[0])
    np.testing.assert_allclose(*seen, atol=0.005)


def test_a_list_of_seeds_gives_each_environment_the_start_that_it_would_have_alone():
    starts = gymnasium.make_vec(PENDULUM, 3, backend="physics").reset(seed=[7, 8, 7])[0]
    alone = gymnasium.make(PENDULUM, backend="physics")
    assert np.array_equal(starts, [alone.reset(seed=seed)[0] for seed in (7, 8, 7)])
    with pytest.raises(ValueError, match="3 environments need as many seeds"):
        gymnasium.make_vec(CART_POLE, 3).reset(seed=[1])


def test_any_scene_has_its_time_limit(tmp_path):
    for keywords, limit in [(puck(tmp_path), 4), ({"task": "pendulum"}, 200)]:
        env = gymnasium.make(SCENE, backend="physics", **keywords)
        env.reset()
        assert env.spec.max_episode_steps == limit
        assert [env.step([0.0])[3] for _ in range(limit)] == [False] * (limit - 1) + [True]
    longer = gymnasium.make(PENDULUM, backend="physics", max_episode_steps=201)
    longer.reset()
    assert not any(longer.step([0.0])[3] for _ in range(200))


def test_parameters_that_are_refused_change_nothing(tmp_path):
    envs = gymnasium.make_vec(SCENE, 2, backend="physics", **puck(tmp_path))
    envs.reset(seed=0)
    before = envs.get_parameters()
    with pytest.raises(ValueError, match="above 0"):
        envs.set_parameters({"goal": 0.25, "puck.mass": [1.5, -1]})
    np.testing.assert_equal(envs.get_parameters(), before)
    assert 0.25 not in envs.reset()[0]


def test_a_start_that_is_not_a_number_is_an_error(tmp_path):
    keywords = puck(tmp_path, "reward:", 'observe: ["sqrt(x + 0.9)"], reward:')
    with pytest.raises(ValueError, match=r"`sqrt\(x \+ 0.9\)` is not a finite number where x = -0.9"):
        env = gymnasium.make(SCENE, backend="physics", **keywords)
        for _ in range(300):
            assert np.isfinite(env.reset()[0]).all()


def test_a_given_model_is_held_against_the_scene(tmp_path):
    model = ROOT / "assets/cart_pole.model.ron"
    (tmp_path / "weak.ron").write_text("(version: 4, cart_pole: (force: 0.5))")
    (tmp_path / "heavy.ron").write_text("(version: 4, cart_pole: (cart_mass: 1.2))")
    with pytest.raises(ValueError, match="does not match this scene's physics"):
        gymnasium.make(CART_POLE, scene=tmp_path / "weak.ron", model=model)
    with pytest.warns(UserWarning, match="does not match"):
        gymnasium.make(CART_POLE, scene=tmp_path / "heavy.ron", model=model)


def test_the_hint_and_the_success_are_in_the_info(tmp_path):
    for add_hint, reward in [(False, 2), (True, 2.5)]:
        env = gymnasium.make(SCENE, backend="physics", add_hint=add_hint, **puck(tmp_path))
        env.reset(options={"low": [0.5, 0], "high": [0.5, 0]})
        assert env.step([0.0])[1:] == (
            reward,
            False,
            False,
            {"untrusted": False, "hint": 0.5, "is_success": True},
        )
    envs = gymnasium.make_vec(SCENE, 2, backend="physics", autoreset_mode="SameStep", **puck(tmp_path))
    envs.reset()
    envs.unwrapped.state = [[0.5, 0], [-0.5, 0]]
    info = [envs.step(np.zeros((2, 1)))[4] for _ in range(4)][-1]
    assert info["hint"].tolist() == [0.5, -0.5] and info["final_info"]["is_success"].tolist() == [True, False]


def test_a_policy_says_what_it_was_trained_on_and_keeps_its_own_order(tmp_path):
    text = (ROOT / "tests/fixtures/v4/network.policy.ron").read_text()
    (tmp_path / "policy.ron").write_text(text)
    policy = bevy_koopman.Policy.load(tmp_path / "policy.ron")
    assert (policy.time_step, policy.meanings) == (0.05, {"x": "goal - cart.x"})
    (tmp_path / "cart.ron").write_text(
        """(version: 4, time_step: 0.1, mechanism: (bodies: [(name: "cart", joint: Slider("s"), mass: 1)],
            actuators: [(name: "push", drives: "s", range: (0, 10)),
                (name: "gear", drives: "s", values: [-1, 3])]),
        task: (define: {"x": "cart.x", "v": "s_dot"}, observe: ["x", "v"], reward: 0, time_limit: 9))"""
    )
    with pytest.warns(UserWarning) as caught:
        policy.check(gymnasium.make(SCENE, scene=tmp_path / "cart.ron", backend="physics").unwrapped)
    assert ["0.05 s" in str(caught[0].message), "`cart.x`" in str(caught[1].message)] == [True, True]
    with pytest.raises(ValueError, match="the policy observes x, v"):
        policy.check(gymnasium.make(CART_POLE))

    names = ("x", "theta", "x_dot", "theta_dot")
    spread = "(count: 1, mean: 0, variance: 1)"
    (tmp_path / "own.ron").write_text(
        f"""(format: "policy", version: 2, steps_trained: 1, observed: [{", ".join([spread] * 4)}],
        spaces: (observations: {list(names)}, actuators: [(name: "force", takes: Range(-1, 1))]),
        actor: [(weights: [0, 1, 0, 0], biases: [0])], critic: [(weights: [0, 0, 0, 0], biases: [0])],
        log_noise: [0], returns: {spread})""".replace("'", '"')
    )
    own = bevy_koopman.Policy.load(tmp_path / "own.ron")
    assert own.observations == names and own.act([0, 0.5, 0, 0]) == pytest.approx([0.5])


@pytest.fixture(params=["ours", "theirs"])
def make_vec_env(request):
    util = pytest.importorskip("stable_baselines3.common.env_util")
    from bevy_koopman import sb3

    def make(**keywords):
        if request.param == "ours":
            return sb3.make_vec_env(SCENE, 3, seed=0, backend="physics", **keywords)
        return util.make_vec_env(lambda: gymnasium.make(SCENE, backend="physics", **keywords), 3, seed=0)

    return make


def test_stable_baselines3_reaches_each_environment_by_itself(tmp_path, make_vec_env):
    envs = make_vec_env(**puck(tmp_path))
    envs.set_options([{}, {"low": 0.25, "high": 0.25}, {}])
    starts = envs.reset()
    alone = gymnasium.make(SCENE, backend="physics", **puck(tmp_path))
    assert starts[1, :2].tolist() == [0.25, 0.25] and np.array_equal(starts[2], alone.reset(seed=2)[0])
    envs.env_method("set_parameters", {"goal": 1.0}, indices=[2])
    assert [own["goal"] for own in envs.env_method("get_parameters")] == [*starts[:2, 2], 1.0]
    envs.set_attr("level", 0)
    envs.set_attr("level", 3, indices=1)
    assert envs.get_attr("level") == [0, 3, 0] and envs.get_attr("action_space", 0) == [envs.action_space]
    assert envs.env_method("reset", seed=5, indices=0)[0][0].tolist() == alone.reset(seed=5)[0].tolist()
    assert envs.get_attr("state", [1])[0].tolist() == [0.25, 0.25]


def test_stable_baselines3_learns_from_the_hint_and_counts_returns_without_it(tmp_path):
    pytest.importorskip("stable_baselines3")
    from bevy_koopman.sb3 import make_vec_env

    envs = make_vec_env(SCENE, 2, backend="physics", **puck(tmp_path))
    envs.reset()
    envs.set_attr("state", [0.5, 0], 0)
    envs.set_attr("state", [-0.5, 0], 1)
    for _ in range(4):
        _, rewards, _, infos = envs.step(np.zeros((2, 1), np.float32))
        assert rewards.tolist() == [2.5, 1.5]
    assert [(info["episode"]["r"], info["is_success"]) for info in infos] == [(8, True), (8, False)]
