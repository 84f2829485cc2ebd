import numpy as np
import pytest
import torch
from gymnasium import spaces

from lcdrl.agents import PolicyGradientConfig
from lcdrl.agents.gradient.horizon import RolloutSettings, time_scale
from lcdrl.agents.objective import Objective
from lcdrl.dynamics.view import ModelView
from lcdrl.risk import Mean


def test_time_scale_of_an_autoregression():
    """With s' = ρs + noise at rest, sd(s) / sd(s' - s) is 1 / √(2 - 2ρ). Constants do not count."""
    before, noise = torch.randn(2, 100_000, 1, generator=torch.Generator().manual_seed(0))
    after = 0.98 * before + (1 - 0.98**2) ** 0.5 * noise
    padded = [torch.cat([column, torch.ones_like(column)], 1) for column in (before, after)]
    assert time_scale(*padded) == pytest.approx(5, rel=0.02)
    assert time_scale(before, before) == 1


@pytest.mark.parametrize(
    ("step", "limit", "given", "expected"),
    [
        (0.01, 1000, {}, (0.995, 12, 64)),
        (1.0, 1000, {}, (0.995, 4, 128)),
        (0.01, 200, {}, (0.99, 6, 128)),
        (0.01, 1, {}, (0.98, 4, 128)),
        (0.01, 1000, {"gamma": 0}, (0, 4, 128)),
        (1.0, 200, {"horizon": 32}, (0.99, 32, 24)),
        (1.0, 200, {"batch_size": 7}, (0.99, 4, 7)),
    ],
)
def test_slow_states_and_long_episodes_lengthen_the_outlook(
    function_model, step, limit, given, expected
):
    box = spaces.Box(-1, 1)
    model = function_model(box, box, lambda x, a: (x + step * a, 0.0, 0.0))
    model.max_episode_steps = limit
    config, rng = PolicyGradientConfig(**given), np.random.default_rng(0)
    neutral = Objective(risk=Mean(), gamma=config.gamma)
    chosen = RolloutSettings.choose(config, neutral, ModelView(model), rng)
    assert (chosen.gamma, chosen.horizon, chosen.batch_size) == tuple(expected)
