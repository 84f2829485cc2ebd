import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from lcdrl import TransitionKernel, Transitions, collect
from lcdrl.envs import LearnedEnv, LearnedVecEnv, LearnedVectorEnv, Simulator


def steps(n, costs, seed=0):
    """A place that moves by the action and some noise."""
    rng = np.random.default_rng(seed)
    places, pushes = rng.uniform(-1, 1, (2, n, 1))
    reached = places + pushes + rng.normal(0, 0.2, (n, 1))
    return Transitions(
        observations=places,
        actions=pushes,
        rewards=np.zeros(n),
        next_observations=reached,
        costs=costs(reached[:, 0], rng),
        action_space=spaces.Box(-1, 1, (1,), np.float64),
    )


@pytest.fixture(scope="module")
def costly():
    def costs(reached, rng):
        broken = rng.random(len(reached)) < 0.25
        return {"over": reached > 1, "repair": broken * rng.exponential(4, len(reached))}

    return TransitionKernel(seed=0).fit(steps(3000, costs))


def test_a_cost_stays_paired_with_its_next_state(costly):
    out = costly.atoms([[0.4], [0.5], [0.3]], [[0.6], [0.3], [0.9]])
    assert (out.costs[..., 0] == (out.next_observations[..., 0] > 1)).float().mean() > 0.95
    np.testing.assert_allclose(out.costs[..., 0].mean(1), [0.5, 0.159, 0.841], atol=0.08)


def test_a_cost_that_is_left_to_chance_has_its_distribution(costly):
    repairs = costly.atoms(torch.linspace(-1, 1, 50)[:, None], torch.zeros(50, 1)).costs[..., 1]
    assert (repairs > 0).float().mean() == pytest.approx(0.25, abs=0.04)
    quartiles = np.quantile(repairs[repairs > 0], [0.3125, 0.8125])
    np.testing.assert_allclose(quartiles, -4 * np.log([0.6875, 0.1875]), rtol=0.25)


def test_the_gradient_of_a_smooth_cost_is_that_of_its_chance(costly):
    pushes = torch.full((4000, 1), 0.5, dtype=torch.float64, requires_grad=True)
    costs = Simulator(costly, seed=0, smooth=True).step(pushes.detach(), pushes).costs
    costs[:, 0].mean().backward()
    assert pushes.grad.sum() == pytest.approx(1 / (0.2 * np.sqrt(2 * np.pi)), rel=0.3)


def test_learned_environments_report_the_costs(costly, tmp_path):
    costly.save(tmp_path / "model")
    single, vector, sb3 = (
        kind(tmp_path / "model") for kind in (LearnedEnv, LearnedVectorEnv, LearnedVecEnv)
    )
    single.reset(seed=0), vector.reset(seed=0), sb3.reset()
    for _ in range(4):
        infos = [single.step([1.0])[4], vector.step([[1.0]])[4], sb3.step(np.ones((1, 1)))[3][0]]
        assert all(info["cost"] == info["over"] + info["repair"] for info in infos)
    assert infos[0]["over"] == 1


def test_a_known_cost_replaces_the_learned_one(costly, tmp_path):
    costly.save(tmp_path / "model")
    known = {"over": lambda s, a, after: after[:, 0] > 0, "effort": lambda s, a, _: abs(a)}
    model = TransitionKernel.load(tmp_path / "model", cost_fn=known)
    out = model.atoms([0.25], [-0.25])
    assert model.cost_names == ("over", "repair", "effort")
    assert out.costs[..., 0].bool().equal(out.next_observations[..., 0] > 0)
    assert (out.costs[..., 2] == 0.25).all()
    model.cost_fn = lambda s, a, after: a
    with pytest.raises(ValueError, match="at least 0"):
        model.atoms([0.25], [-0.25])


def test_an_update_learns_the_first_cost():
    data = steps(1200, lambda reached, _: reached > 1)
    order = np.argsort(data.costs[:, 0] * (np.arange(1200) < 800), kind="stable")
    model = TransitionKernel(seed=0).fit(data[order[:600]])
    assert not model.atoms([0.9], [0.9]).costs.any()
    for rows in order[600:].reshape(-1, 20):
        model.update(data[rows])
    chances = model.atoms([[0.9], [0.0]], [[0.9], [0.0]]).costs.mean((1, 2))
    np.testing.assert_allclose(chances, [1, 0], atol=0.05)


def test_counts_keep_each_cost_and_fill_in_unknown_ones():
    same = {"observation_space": spaces.Discrete(2), "action_space": spaces.Discrete(1)}

    def at(state, costs):
        rows = [state] * 8
        return Transitions(
            observations=rows, actions=[0] * 8, next_observations=rows, costs=costs, **same
        )

    model = TransitionKernel().fit(at(0, [0, 0, 0, 0, 0, 1, 1, 30])).update(at(1, None))
    costs = model.atoms([0, 1], [0, 0]).costs[..., 0]
    assert [(costs[0] == value).sum() for value in (0, 1, 30)] == pytest.approx([40, 16, 8], abs=2)
    assert (costs[1] == 4).all()


def test_transitions_carry_their_costs(tmp_path):
    data = collect("lcdrl/SlowPendulum-v0", 400, seed=3)
    np.testing.assert_array_equal(data.costs[:, 0], np.abs(data.next_observations[:, 2]) > 6)
    assert data.costs.any()
    joined = collect(gym.make("Pendulum-v1"), 2, seed=0) + data[100:].with_history(0)
    joined.to_npz(tmp_path / "log.npz")
    loaded = Transitions.from_npz(tmp_path / "log.npz").with_history(1)
    np.testing.assert_array_equal(loaded.costs, np.r_[[[np.nan]] * 2, data.costs[100:]])
    assert loaded.cost_names == ("cost",)


def test_other_programs_costs_are_read_if_they_are_costs(tmp_path):
    arrays = {"observations": [0.5, 1.5, 2.5], "actions": [0.5, 0.2, 0.1]}
    np.savez(tmp_path / "good.npz", **arrays, costs=[0, 2, 0])
    np.savez(tmp_path / "bad.npz", **arrays, costs=[0, -2, 0])
    assert Transitions.from_npz(tmp_path / "good.npz").costs.tolist() == [[0], [2]]
    with pytest.warns(UserWarning, match="left out"):
        assert Transitions.from_npz(tmp_path / "bad.npz").costs is None


def test_a_table_names_its_costs():
    table = {"x": [0.5, 1.5, 2.5], "u": [0.1, 0.2, 0.3], "heat": [0, 1, None], "wear": [2, 3, 4]}
    columns = {"observations": ["x"], "actions": ["u"], "costs": ["heat", "wear"]}
    log = Transitions.from_table(table, **columns)
    assert (log.cost_names, log.costs.tolist()) == (("heat", "wear"), [[0, 2], [1, 3]])
    for wrong, message in ((-1, "at least 0"), (None, "missing"), (np.inf, "not finite")):
        with pytest.raises(ValueError, match=f"wear.*{message}"):
            Transitions.from_table(table | {"wear": [2, wrong, 4]}, **columns)


@pytest.mark.parametrize("costs", [[0, -1], [0, np.nan], [0], {"a": [0, 1], "b": ["x", "y"]}])
def test_bad_costs_are_refused(costs):
    with pytest.raises(ValueError, match="cost"):
        steps(2, lambda *_: costs)
