from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

from lcdrl import ConditionalKernel, TransitionKernel, Transitions, collect, storage
from lcdrl.agents import evaluate, load_agent, load_controller

VERSION_1 = Path(__file__).parent / "formats" / "1"
TREES = st.recursive(
    st.none() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda parts: st.lists(parts) | st.dictionaries(st.text("abc"), parts),
    max_leaves=8,
)


@given(TREES, st.lists(st.floats(allow_nan=False), max_size=5))
def test_round_trip(tmp_path_factory, tree, numbers):
    path, array = tmp_path_factory.mktemp("file") / "file", np.array(numbers)
    storage.save(path, "Kind", {"tree": tree, "array": array[::-1], "tensor": torch.tensor(array)})
    state = storage.load(path, {"Kind": dict})
    assert (state["tree"], state["array"].tolist(), state["tensor"].tolist()) == (
        tree,
        numbers[::-1],
        numbers,
    )


def test_a_failed_write_keeps_the_old_file(tmp_path):
    def write_half():
        with storage.atomic(tmp_path / "file") as scratch:
            scratch.write_text("ne")
            raise KeyboardInterrupt

    (tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (lambda: (VERSION_1 / "model.lcdrl").read_bytes()[:-9], "truncated"),
        (lambda: b"", "truncated"),
        (lambda: safetensors.torch.save({"a": torch.ones(1)}), "not an lcdrl file"),
        (lambda: safetensors.torch.save({}, {"format": "lcdrl", "version": "99"}), "Upgrade"),
        (lambda: (VERSION_1 / "pg.lcdrl").read_bytes(), "PolicyGradient.load"),
    ],
)
def test_bad_files(tmp_path, contents, message):
    (tmp_path / "file").write_bytes(contents())
    with pytest.raises(ValueError, match=message):
        TransitionKernel.load(tmp_path / "file")


@pytest.mark.parametrize("version", range(1, storage.FORMAT_VERSION + 1))
def test_files_of_each_version_give_what_they_gave(version):
    folder = VERSION_1.with_name(str(version))
    expected, data = np.load(folder / "expected.npz"), Transitions.from_npz(folder / "data.npz")
    out = TransitionKernel.load(folder / "model.lcdrl").atoms(
        data.observations[:5], data.actions[:5]
    )
    np.testing.assert_allclose(out.next_observations, expected["model"], atol=1e-4)
    atoms = ConditionalKernel.load(folder / "kernel.lcdrl").atoms(data.observations[:5])
    np.testing.assert_allclose(atoms, expected["kernel"], atol=1e-4)
    for name in ("pg", "dyna", "dp", "fitted"):
        actions = load_agent(folder / f"{name}.lcdrl").predict(
            data.observations[:5], deterministic=True
        )[0]
        np.testing.assert_allclose(actions, expected[name], atol=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        *("1/model", "2/model", "2/ending", "3/model", "3/clock", "3/log", "3/plant"),
        *("3/potential", "3/angle", "4/model", "6/hedge"),
    ],
)
def test_stored_kernels_give_whole_outcomes_even_once_saved_again(name, tmp_path):
    path = VERSION_1.parent / name
    TransitionKernel.load(f"{path}.lcdrl").save(tmp_path / "again")
    model, gave = TransitionKernel.load(tmp_path / "again"), np.load(f"{path}.npz")
    observations, actions = gave["observations"], gave["actions"]
    found = vars(model.atoms(observations, actions)) | {
        "central": model.outcome(observations, actions, None).next_observations,
        "smooth": model.outcome(observations, actions, torch.linspace(0, 0.99, 5), True).terminated,
        "novelty": model.novelty(observations + 0.01, actions),
    }
    for field in gave.keys() - {"observations", "actions"}:
        np.testing.assert_allclose(found[field], gave[field], atol=1e-4, err_msg=field)


@pytest.mark.parametrize("name", ["1/pg", "2/pg", "2/cartpole", "3/pg"])
def test_stored_policies_act_and_explore_as_they_did(name, tmp_path):
    path = VERSION_1.parent / name
    load_agent(f"{path}.lcdrl").save(tmp_path / "again")
    gave = np.load(f"{path}.npz")
    for agent in map(load_agent, (f"{path}.lcdrl", tmp_path / "again")):
        for field, deterministic in (("actions", True), ("sampled", False)):
            actions = agent.predict(gave["observations"], deterministic=deterministic)[0]
            np.testing.assert_allclose(actions, gave[field], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "task"), [("4/cartpole", "CartPole-v1"), ("5/cartpole", "lcdrl/BlindCartPole-v0")]
)
def test_stored_agents_with_endings_or_a_history_give_what_they_gave(name, task):
    path = VERSION_1.parent / name
    agent, gave = load_agent(f"{path}.lcdrl", task), np.load(f"{path}.npz")
    states, lefts = gave["states"], np.zeros(len(gave["states"]), int)
    found = {
        "returns": evaluate(agent, task, 3),
        "values": agent.value(states),
        "ends": agent.model.outcome(states, lefts, None, True).terminated,
        "novelty": agent.model.novelty(states + 0.01, lefts),
    }
    for field, values in found.items():
        np.testing.assert_allclose(values, gave[field], atol=1e-3, err_msg=field)


@pytest.mark.parametrize("name", ["limited_pg", "limited_dp"])
def test_stored_agents_with_a_limit_give_what_they_gave(name):
    path = VERSION_1.with_name("5") / name
    agent, gave = load_agent(f"{path}.lcdrl"), np.load(f"{path}.npz")
    states, actions = agent.data.observations[:20], agent.data.actions[:20]
    found = {
        "actions": agent.predict(states, deterministic=True)[0],
        "costs": agent.model.atoms(states, actions).costs.mean(1),
        "spent": agent.data.costs,
        "prices": agent.limits.multipliers.prices,
    }
    for field, values in found.items():
        np.testing.assert_allclose(values, gave[field], atol=0.02, err_msg=field)


def test_a_stored_controller_and_a_kernel_with_roles_give_what_they_gave():
    folder = VERSION_1.with_name("5")
    gave, controller = np.load(folder / "roles.npz"), load_controller(folder / "controller.lcdrl")
    rows = (dict(zip(controller.readings, row[:3], strict=True)) for row in gave["states"])
    np.testing.assert_allclose([controller.step(row)["u"] for row in rows], gave["u"], atol=1e-6)
    model = TransitionKernel.load(folder / "roles.lcdrl")
    out = model.atoms(gave["states"], gave["u"][:, None])
    np.testing.assert_allclose(out.next_observations.mean(1), gave["reached"], atol=1e-4)
    np.testing.assert_allclose(out.rewards.mean(1), gave["rewards"], atol=1e-4)
    np.testing.assert_allclose(model.visited_observations[:20], gave["states"], atol=1e-6)


def test_a_stored_guide_gives_what_it_gave():
    gave = np.load(VERSION_1.with_name("3") / "guided.npz")
    kernel = ConditionalKernel.load(VERSION_1.with_name("3") / "guided.lcdrl")
    np.testing.assert_allclose(kernel.atoms(gave["x"]), gave["atoms"], atol=1e-4)


@pytest.mark.parametrize("name", ["mpc", "static"])
def test_stored_agents_with_a_memory_play_as_they_did(name):
    agent = load_agent(VERSION_1.with_name("3") / f"{name}.lcdrl")
    gave = np.load(VERSION_1.with_name("3") / "returns.npz")[name]
    np.testing.assert_allclose(evaluate(agent, "lcdrl/Trading-v0", 2), gave, atol=1e-3)


def test_stored_counts_are_those_of_the_stored_steps():
    agent = load_agent(VERSION_1.with_name("3") / "lake.lcdrl", "FrozenLake-v1")
    gave, data = np.load(VERSION_1.with_name("3") / "lake.npz"), agent.data
    np.testing.assert_allclose(agent.value(np.arange(16)), gave["values"], atol=1e-6)
    assert agent.predict(np.arange(16), deterministic=True)[0].tolist() == gave["actions"].tolist()
    out = agent.model.atoms(0, 0, weighted=True)
    stayed = data.next_observations[(data.observations == 0) & (data.actions == 0)] == 0
    assert out.weights[out.next_observations[..., 0] == 0].sum() == pytest.approx(stayed.mean())
    assert agent.learn(50).real_steps == 650


@pytest.mark.slow
def test_an_agent_of_version_2_goes_on_learning():
    agent = load_agent(VERSION_1.with_name("2") / "cartpole.lcdrl", "CartPole-v1")
    before = next(agent.algorithm.networks.actor.parameters()).clone()
    agent.learn(260)
    assert (agent.real_steps, len(agent.model.visited_observations)) == (660, 660)
    assert not next(agent.algorithm.networks.actor.parameters()).equal(before)
    # Random actions get about 20. Whether a good policy drifts off late depends on rounding.
    assert evaluate(agent, "CartPole-v1", 5).mean() > 300


def test_a_kernel_of_version_2_says_how_to_go_on():
    model = TransitionKernel.load(VERSION_1.with_name("2") / "model.lcdrl")
    data = collect("lcdrl/WetChicken-v0", 60, seed=0)
    with pytest.raises(ValueError, match="Call fit with all the data once"):
        model.update(data)
    assert len(model.fit(data[:55]).update(data[55:]).visited_observations) == 60


def test_a_kernel_of_version_3_is_fitted_anew_to_its_steps_and_the_new_ones():
    model = TransitionKernel.load(VERSION_1.with_name("3") / "angle.lcdrl")
    spaces = {"observation_space": model.observation_space, "action_space": model.action_space}
    step = {"observations": [[1.0]], "actions": [[0.5]]}
    model.update(Transitions(**step, next_observations=[[1.4]], **spaces))
    assert len(model.visited_observations) == 300
    assert model.atoms(**step).next_observations.mean() == pytest.approx(
        1.3, abs=0.03
    )  # the log turns by 0.3


def test_a_kernel_of_version_5_with_roles_is_fitted_anew_and_then_forecasts_them():
    model = TransitionKernel.load(VERSION_1.with_name("5") / "roles.lcdrl")
    assert [column.role for column in model.columns.values()] == [None, "exogenous", "context"]
    log, rows = model.fitted.known_steps(), len(model.visited_observations)
    step = log.observations[-1:], log.actions[-1:]
    assert model.atoms(*step).next_observations[..., 1].std() == 0
    model.update(log[-5:])
    assert model.atoms(*step).next_observations[..., 1].std() > 0
    assert len(model.visited_observations) == rows + 5
    assert (
        model.fitted.learner.data["observations"][:, 2].std() > 0
    )  # the file had 0 for the context


def test_a_flipped_bit_never_loads_as_other_numbers(tmp_path):
    state = {"tensor": torch.arange(3.0), "array": np.arange(2), "number": 1234}
    storage.save(path := tmp_path / "file", "Kind", state)
    sound, loaded = path.read_bytes(), set()
    for position in range(len(sound)):
        path.write_bytes(sound[:position] + bytes([sound[position] ^ 1]) + sound[position + 1 :])
        with suppress(ValueError):
            loaded.add(repr(storage.load(path, {"Kind": dict})))
    assert loaded <= {repr(state)}


def test_a_damaged_npz_loads_as_it_was_or_is_named(tmp_path):
    np.savez_compressed(
        path := tmp_path / "log.npz", observations=[1.0, 2, 3], actions=np.uint16([4, 5, 6])
    )
    sound = path.read_bytes()
    for position in range(len(sound)):
        path.write_bytes(sound[:position] + bytes([sound[position] ^ 65]) + sound[position + 1 :])
        try:
            found = Transitions.from_npz(path).actions.tolist()
        except ValueError as error:
            found = str(error)
        assert found == [4, 5] or "log.npz" in found


@pytest.mark.parametrize(
    "space",
    [
        spaces.Box(-(2**63), 2**63 - 1, (1,), np.int64),
        spaces.Box(0, 2**62 + 1, (1,), np.uint64),
        spaces.MultiBinary([1]),
    ],
)
def test_spaces_and_large_integers_are_stored_exactly(space, tmp_path):
    top = int(getattr(space, "high", [1])[0])
    values = np.array([[top], [top - 1]], space.dtype)
    steps = {"observations": values, "actions": [0, 1], "next_observations": values}
    Transitions(**steps, observation_space=space).to_npz(tmp_path / "log.npz")
    loaded = Transitions.from_npz(tmp_path / "log.npz")
    assert repr(loaded.observation_space) == repr(space)
    assert loaded.observations.tolist() == [[top], [top - 1]]


def test_a_wrong_keyword_is_not_blamed_on_the_file():
    for name in ("pg", "dyna"):
        with pytest.raises(ValueError, match=r"cannot be loaded with \['gama'\]"):
            load_agent(VERSION_1 / f"{name}.lcdrl", gama=0.9)
