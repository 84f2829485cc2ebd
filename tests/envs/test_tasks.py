import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from lcdrl import collect
from lcdrl.dynamics import diagnose
from lcdrl.registry import TIME_LIMITS


@pytest.mark.filterwarnings("ignore:.*symmetric:UserWarning")
@pytest.mark.parametrize("name", TIME_LIMITS)
def test_true_kernel_is_calibrated_on_real_steps(name):
    env = gym.make(f"lcdrl/{name}-v0")
    check_env(env.unwrapped)
    diagnosis = diagnose(env.unwrapped.true_kernel(256), collect(env, 1500, seed=0))
    for level in (0.1, 0.5, 0.9):
        np.testing.assert_allclose(diagnosis.coverage(level), level, atol=0.04)


def test_gusts_add_to_pendulums_torque():
    data = collect("Pendulum-v1", 50, seed=0)
    out = (
        gym.make("lcdrl/GustyPendulum-v0")
        .unwrapped.true_kernel(512)
        .atoms(data.observations, data.actions)
    )
    np.testing.assert_allclose(out.rewards[:, 0], data.rewards, atol=1e-4)
    gusts = (out.next_observations[..., 2].numpy() - data.next_observations[:, 2:]) / 0.15
    assert (gusts.mean(), np.abs(gusts).mean(), np.abs(gusts).std()) == pytest.approx(
        (0, 2, 0.3), abs=0.01
    )
