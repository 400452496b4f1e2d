from pathlib import Path

import numpy as np
import pytest
from bevy_koopman import Model

FIXTURES = Path(__file__).parents[2] / "tests/fixtures"


@pytest.fixture
def model():
    return Model.load(FIXTURES / "v1/pruned.model.ron")


def test_a_step_is_that_of_the_fitted_map(model):
    random = np.random.default_rng(0)
    states, actions = random.uniform(-0.5, 0.5, (3, 5, 2)), random.integers(2, size=(3, 5))
    x, y = states[..., 0], states[..., 1]
    expected = np.stack([0.9 * x + 0.1 * actions, 0.5 * y + 0.3 * x * x], axis=-1)
    assert model.state == ("x", "y")
    np.testing.assert_allclose(model.step(states, actions), expected, atol=1e-6)
    np.testing.assert_allclose(model.step(states[1, 2], actions[1, 2]), expected[1, 2], atol=1e-6)
    assert model.step(np.empty((0, 2)), np.empty(0)).shape == (0, 2)


def test_a_model_with_delays_takes_a_history():
    def step(a, w, u):
        return [a + 0.1 * w, 0.9 * w - 0.2 * np.sin(a) + 0.1 * u]

    model, second = Model.load(FIXTURES / "v1/full.model.ron"), step(2.0, 0.5, 0.3)
    assert (model.delays, model.controls, model.angles) == (1, ("u",), ("a",))
    assert model.step([[2.0, 0.5], second], [0.3, -0.6]) == pytest.approx(step(*second, -0.6), abs=1e-5)


@pytest.mark.parametrize(
    ("states", "inputs", "cause"),
    [
        ([0.0, 0.0, 0.0], 0, r"ends in \(2,\)"),
        ([0.0, 0.0], None, "needs inputs"),
        ([[0.0, 0.0]], [0, 1], "inputs must have the shape"),
        ([0.0, np.nan], 0, "finite"),
        ([0.0, 0.0], 2, "no action 2"),
    ],
)
def test_a_wrong_array_is_named(model, states, inputs, cause):
    with pytest.raises(ValueError, match=cause):
        model.step(states, inputs)


def test_a_damaged_file_is_named(tmp_path):
    path = tmp_path / "half.ron"
    path.write_text((FIXTURES / "v1/full.model.ron").read_text()[:300])
    with pytest.raises(ValueError, match=r"half\.ron"):
        Model.load(path)
