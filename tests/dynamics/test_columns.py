"""The kinds of columns, against the laws that made the logs."""

import numpy as np
import pandas as pd
import pytest
import torch

from lcdrl import TransitionKernel, Transitions, collect
from lcdrl.cli.main import main
from lcdrl.envs import Simulator
from lcdrl.experiments.ablation import streamed

NAMES = ["stock", "price", "hour", "open", "wheel"]
KINDS = {
    "stock": ("levels", "bounded"),
    "price": ("exogenous",),
    "hour": ("counter",),
    "open": ("switch",),
    "wheel": ("angle",),
}


def shop(rows=2000):
    rng, state, table = np.random.default_rng(0), (3.0, 0.0, 0, 0, 0.0), []
    for _ in range(rows):
        stock, price, hour, _, wheel = state
        order = rng.uniform(0, 6)
        table.append([*state, order, price * order])
        state = (
            float(np.clip(stock + np.floor(order) - rng.poisson(2.6), 0, 12)),
            0.7 * price + np.sin(hour / 4) + 0.3 * rng.normal(),
            (hour + 1) % 24,
            int(order + rng.normal() > 3),
            (wheel + 5 * order) % 360,
        )
    return pd.DataFrame(table, columns=[*NAMES, "order", "paid"])


TABLE = shop()
LOG = Transitions.from_table(TABLE, observations=NAMES, actions=["order"], rewards="paid")


def kinds_of(model):
    return {name: column.kinds for name, column in model.columns.items()}


@pytest.fixture(scope="module")
def model(quick_kernel):
    return quick_kernel(300).fit(LOG)


def test_each_kind_is_found_printed_and_saved(model, tmp_path):
    model.save(tmp_path / "model")
    assert kinds_of(model) == kinds_of(TransitionKernel.load(tmp_path / "model")) == KINDS
    assert "stock  levels 1 apart, bounded from 0 to 12\nprice  exogenous" in str(model.columns)


def test_no_policy_takes_a_column_where_the_world_does_not(model):
    simulator, paths = Simulator(model), []
    for order in (0.01, 5.99):
        simulator.seed(0)
        starts = simulator.reset(200)
        steps = simulator.rollout(lambda s, order=order: torch.full((200, 1), order), starts, 60)
        stock, price, hour, is_open, wheel = steps.next_observations.unbind(-1)
        assert set(stock.unique().tolist()) <= set(range(13))
        assert (hour == torch.arange(1, 61)[:, None] % 24).all()
        assert set(is_open.unique().tolist()) <= {0, 1}
        assert 0 <= wheel.min() < wheel.max() <= 360
        paths.append((stock[-1].mean(), price))
    assert (paths[0][0] < 0.5, paths[1][0] > 11) == (True, True)
    assert paths[0][1].equal(paths[1][1])
    assert paths[0][1][24:].std() == pytest.approx(TABLE["price"].std(), rel=0.15)


def test_a_level_has_the_gradient_of_its_mean(model):
    orders = torch.linspace(1, 5, 400)[:, None].requires_grad_()
    states = torch.tensor([6.0, 0, 5, 1, 90]).expand(400, -1)
    Simulator(model, seed=0).step(states, orders).next_observations[:, 0].mean().backward()
    assert orders.grad.sum() == pytest.approx(1, abs=0.25)


def test_a_plain_linear_policy_runs_on_a_table_unless_its_values_need_more(model, quick_kernel):
    simulator = Simulator(model, seed=0)
    policy = torch.nn.Linear(5, 1)
    steps = simulator.rollout(lambda s: 1 + 4 * policy(s).sigmoid(), simulator.reset(4), 3)
    assert {field.dtype for field in vars(steps).values() if field is not None} == {torch.float32}
    meter = {"y": 1e9 + TABLE["price"][:100], "u": TABLE["order"][:100]}
    large = quick_kernel(5).fit(Transitions.from_table(meter, observations=["y"], actions=["u"]))
    assert Simulator(large).reset(1).dtype == torch.float64


def test_kinds_are_found_online_and_given_up_when_a_step_breaks_them(quick_kernel):
    model = streamed(quick_kernel(20), LOG[:1200], batch=50)
    assert kinds_of(model) == KINDS
    odd = LOG[1200:1201]
    odd.next_observations[0, 0] = -2.5
    assert model.update(odd).columns["stock"].low == -np.inf
    assert "levels" not in model.columns["stock"].kinds


def test_the_user_overrules_what_is_found(quick_kernel, tmp_path):
    given = {"Price": "bounded", 0: "quantity", "hour": "levels, exogenous"}
    quick_kernel(5, columns=given).fit(LOG).save(tmp_path / "model")
    model = TransitionKernel.load(tmp_path / "model").fit(LOG)
    changed = {"stock": ("quantity",), "price": ("bounded",), "hour": ("levels", "exogenous")}
    assert kinds_of(model) == KINDS | changed
    assert model.columns["price"].high == TABLE["price"].max()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"cost": "levels"}, "Use one of"),
        ({"stock": "whole"}, "one or more of"),
        ({"stock": "angle counter"}, "Leave one out"),
        ({"price": "counter"}, "follow from its last"),
        ({"stock": "switch"}, "exactly two values"),
    ],
)
def test_a_kind_that_cannot_be_is_refused(quick_kernel, given, message):
    with pytest.raises(ValueError, match=message):
        quick_kernel(5, columns=given).fit(LOG)


def test_the_command_shows_the_kinds_and_takes_others(tmp_path, capsys):
    TABLE[:300].to_csv(tmp_path / "log.csv", index=False)
    flags = f"--observations {' '.join(NAMES)} --actions order --kernel.steps 5 --columns"
    command = ["fit", str(tmp_path / "log.csv"), "--out", str(tmp_path), *flags.split()]
    assert main([*command, "price"]) == 2
    assert main([*command, "price=context"]) == 0
    assert "price  context\n  hour   counter" in capsys.readouterr().out


def room(heat, effect):
    noise, y = np.random.default_rng(1).normal(size=len(heat)), [0.0]
    for step, shock in enumerate(noise):
        y.append(0.9 * y[-1] + effect(step, shock))
    return Transitions.from_table({"y": y[:-1], "u": heat}, observations=["y"], actions=["u"])


HEAT = np.random.default_rng(0).uniform(-1, 1, 3000)


@pytest.mark.parametrize(
    ("heat", "effect", "exogenous"),
    [
        (HEAT, lambda t, shock: shock, True),
        (0 * HEAT + 1, lambda t, shock: shock, False),  # it was never heated otherwise
        (HEAT * (np.arange(3000) < 10), lambda t, shock: shock, False),  # or hardly ever
        (HEAT, lambda t, shock: shock + 0.2 * HEAT[t], False),
        (HEAT, lambda t, shock: shock + HEAT[t] ** 2, False),
        (HEAT, lambda t, shock: shock + HEAT[t - 4], False),
        (HEAT, lambda t, shock: shock * (1 + 0.3 * HEAT[t]), False),
    ],
)
def test_only_a_column_that_could_have_shown_an_effect_is_exogenous(
    quick_kernel, heat, effect, exogenous
):
    assert ("exogenous" in quick_kernel(1).fit(room(heat, effect)).columns["y"].kinds) == exogenous


def test_a_column_that_an_action_moves_only_through_another_is_not_exogenous(cartpole):
    assert [column.role for column in cartpole.columns.values()] == [None] * 4


def test_what_moves_with_an_exogenous_column_stays_paired_with_it(quick_kernel):
    model = quick_kernel(400).fit(collect("lcdrl/Trading-v0", 1500, seed=0))
    assert "exogenous" in model.columns["observation0"].kinds
    out = model.atoms([[0.0, 1.0]], [[1.0]])
    np.testing.assert_allclose(out.rewards, out.next_observations[..., 0], atol=0.15)


def test_a_smooth_function_of_a_column_s_own_value_is_no_counter(quick_kernel):
    x = np.random.default_rng(0).random((20_000, 1))
    model = quick_kernel(1).fit(Transitions(observations=x, actions=0 * x, next_observations=x**2))
    assert model.columns["observation0"].kinds == ("quantity",)


def test_a_rare_contact_is_neither_exogenous_nor_a_switch(quick_kernel):
    """Three touches cannot show what causes them, nor that all are alike."""
    rng = np.random.default_rng(0)
    pushes = rng.uniform(-1, 1, (601, 1))
    rows = np.hstack([rng.normal(size=(601, 1)), np.zeros((601, 2))])
    rows[1 + pushes[:-1, 0].argsort()[-3:], 1:] = np.c_[np.ones(3), rng.uniform(1, 2, 3)]
    data = Transitions(observations=rows[:-1], actions=pushes[:-1], next_observations=rows[1:])
    _, *contacts = quick_kernel(1).fit(data).columns.values()
    assert not any({"exogenous", "switch"} & set(column.kinds) for column in contacts)
