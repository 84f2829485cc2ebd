"""The kernel's loss, and the paper's parts in it."""

from collections import Counter

import numpy as np
import pytest
import torch
from scipy import integrate

from lcdrl import DynamicsConfig, TransitionKernel, Transitions
from lcdrl.cli.main import main
from lcdrl.dynamics import losses
from lcdrl.dynamics.examples import Targets
from lcdrl.estimator.networks import LipNet
from lcdrl.estimator.rbsp import Partition


def test_the_first_command_runs_lipnet_rbsp_and_the_sparse_plan(tmp_path, monkeypatch):
    ran = Counter()

    def watch(owner, name, note):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: ran.update([note(*given)]) or real(*given))

    watch(LipNet, "after_step", lambda _: "a step of LipNet")
    watch(Partition, "nearest", lambda own, *_: "several cells" if len(own.low) > 1 else "one cell")
    watch(losses, "sinkhorn_cost", lambda atoms, _, plan: (plan.gamma, atoms.requires_grad))
    command = "train lcdrl/GustyPendulum-v0 --steps 600 --pg.updates 1 --kernel.steps 100"
    assert main([*command.split(), "--eval-episodes", "0", "--out", str(tmp_path)]) == 0
    assert ran["a step of LipNet"] == ran[0.5, True] > 0
    assert ran["several cells"] > 0
    assert TransitionKernel.load(tmp_path / "model.lcdrl").metrics["loss"] > 0


def test_the_crps_is_the_integral_of_the_squared_gap_between_the_cdfs():
    atoms, outcome = np.random.default_rng(0).normal(size=7), 0.3

    def gap(z):
        return ((atoms <= z).mean() - (outcome <= z)) ** 2

    expected = integrate.quad(gap, -5, 5, points=[*atoms, outcome])[0]
    assert losses.crps(torch.tensor(atoms - outcome)).item() == pytest.approx(expected)


@pytest.mark.parametrize("bounded", [False, True])
def test_a_member_gets_half_the_slope_of_that_crps(bounded):
    generator = torch.Generator().manual_seed(0)
    locations = torch.randn(3, 20, 2, generator=generator, requires_grad=True)
    noise = torch.randn(8, 1, 20, 2, generator=generator).sort(0).values
    low, high = torch.tensor([-0.5, 0.8]) * (1 if bounded else 100)
    y = torch.randn(20, 2, generator=generator).clamp(low, high)
    batch = losses.MemberBatch(Targets(*[None] * 3, y, low, high, None, None), 1, noise, None)
    (slope,) = torch.autograd.grad(losses.member_loss(locations, batch, bounded), locations)
    misses = (locations + noise).clamp(low, high) - y
    (expected,) = torch.autograd.grad(losses.crps(misses.permute(1, 2, 3, 0)).sum(), locations)
    torch.testing.assert_close(2 * slope, expected)


def test_the_noise_is_honest_although_the_members_could_learn_their_rows_by_heart():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 2300, 10))
    data = Transitions(
        observations=x, actions=x[::-1, :1], next_observations=np.sin(x) + 0.3 * noise
    )
    model = TransitionKernel(DynamicsConfig(steps=600), seed=0).fit(data[:300])
    atoms = model.atoms(*data[300:].flat()[:2]).next_observations.numpy()
    low, high = np.quantile(atoms, [0.1, 0.9], axis=1)
    fresh = data.next_observations[300:]
    assert ((low < fresh) & (fresh < high)).mean() == pytest.approx(0.8, abs=0.08)
