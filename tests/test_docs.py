import doctest
import importlib
import inspect
import re
import runpy
import shlex
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import SAC

from lcdrl import DynamicsConfig, KernelConfig, TransitionKernel, collect
from lcdrl.agents import (
    DPConfig,
    DynaConfig,
    MPCConfig,
    PolicyGradientConfig,
    RiskAverseDP,
    evaluate,
    improve,
    load_agent,
    rollout,
)
from lcdrl.agents.agent import Agent
from lcdrl.cli.main import main, parse
from lcdrl.dynamics.view import ModelView
from lcdrl.risk import CVaR

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PACKAGES = ("", ".estimator", ".dynamics", ".risk", ".envs", ".agents")
PUBLIC = {
    name: getattr(module, name)
    for module in (importlib.import_module(f"lcdrl{package}") for package in PACKAGES)
    for name in module.__all__
}
SMALL = {
    DynamicsConfig: {"steps": 20},
    KernelConfig: {"steps": 20},
    PolicyGradientConfig: {"updates": 1},
    DynaConfig: {"model_steps": 32},
    DPConfig: {"grid_points": 7, "budget_points": 21},
    MPCConfig: {"candidates": 16, "horizon": 5},
}
# Large enough for a model and a plan on one or two columns to be right.
MEDIUM = SMALL | {
    DynamicsConfig: {"steps": 300},
    KernelConfig: {"steps": 150},
    DPConfig: {"grid_points": 41, "budget_points": 41},
}
FEWER = {
    "train": "--steps 50 --eval-episodes 0 --kernel.steps 20 --dp.grid-points 7",
    "evaluate": "--episodes 2",
    "fit": "--kernel.steps {steps}",
    "plan": "--pg.updates 1",
    "improve": "--updates 5",
    "judge": "",
    "export": "",
}
COMMANDS_RUN = ("README.md", "tutorial.md", "logs.md", "control.md", "risk.md")
UPRIGHT = np.float32([1, 0, 0.5])


@pytest.fixture(autouse=True)
def an_empty_folder(tmp_path, monkeypatch, few_members):
    monkeypatch.setattr(rollout, "SIMULATED_STEPS", 25)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    for name in ("boiler", "tank"):
        sys.modules.pop(name, None)


@contextmanager
def defaults(sizes=SMALL):
    with pytest.MonkeyPatch.context() as patch:
        for config, changes in sizes.items():
            for name, value in changes.items():
                patch.setitem(config.__init__.__kwdefaults__, name, value)
        patch.setitem(inspect.unwrap(improve).__kwdefaults__, "updates", 5)
        yield


def blocks(page, languages="python|sh"):
    return re.findall(rf"```({languages})\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(script):
    lines = [line for line in script.splitlines() if line.startswith("lcdrl ")]
    return [shlex.split(line, comments=True)[1:] for line in lines]


def follow(name, sizes=SMALL):
    """Run a page as a reader would. Python that begins with a file's name is saved under that."""
    (page,), made = (page for page in PAGES if page.name == name), {}
    log = np.random.default_rng(0).normal(size=(250, 3))
    np.savetxt("log.csv", np.c_[range(250), log], delimiter=",", header="t,level,flow,valve")
    own = Path("log.csv").read_bytes()
    for language, text in blocks(page):
        if language == "sh":
            for words in commands(text) if name in COMMANDS_RUN else ():
                assert main(words + FEWER[words[0]].format(**sizes[DynamicsConfig]).split()) == 0
        elif named := re.match(r"# (\w+\.py)\n", text):
            Path(named[1]).write_text(text, encoding="utf-8")
            importlib.invalidate_caches()
        else:
            with defaults(sizes):
                exec(re.sub(r"\.learn\(\d{3,}\)", ".learn(200)", text), made)
    assert Path("log.csv").read_bytes() == own
    check_what_was_made(made.values())
    return SimpleNamespace(**made)


def check_what_was_made(objects):
    for made in objects:
        if isinstance(made, Agent):
            seen = made.spaces.states.unflatten(ModelView(made.model).starts(), single=True)
            assert made.spaces.actions.space.contains(made.controller()(seen, None))
        elif isinstance(made, TransitionKernel):
            assert np.isfinite(list(made.metrics.values())).all()
    for path in Path().glob("*.lcdrl"):
        assert (load_agent if path.stem == "agent" else TransitionKernel.load)(path).seed == 0


def best(agent, observation):
    return agent.predict(observation, deterministic=True)[0]


def test_every_page_with_python_has_a_test():
    tested = re.findall(r'follow\("(\w+\.md)"', Path(__file__).read_text(encoding="utf-8"))
    assert set(tested) == {page.name for page in PAGES if blocks(page, "python")}


def test_the_readme_saves_an_sb3_agent_that_acts_alike():
    agent = follow("README.md").agent
    assert best(SAC.load("sac.zip"), UPRIGHT) == pytest.approx(best(agent, UPRIGHT))


def test_the_tutorial_finds_the_surges_and_a_careful_agent_avoids_them():
    made = follow("tutorial.md", MEDIUM)
    atoms = made.outcomes.next_observations
    assert atoms.median() == pytest.approx(0.1 + 0.4 * 0.5 + 0.6 * 0.3, abs=0.02)
    assert (atoms > 0.65).float().mean() == pytest.approx(0.1, abs=0.06)
    bold = evaluate(made.bold, made.Boiler(), 200)
    assert CVaR(0.1)(made.returns) > CVaR(0.1)(bold) + 1
    assert made.heat(torch.tensor([[0.5]])).item() == pytest.approx(best(made.careful, [0.5])[0])


def test_the_guide_from_a_log_to_onnx_gives_the_right_numbers():
    made = follow("control.md")
    tables = (made.tank.run(made.tank.PI(gain)) for gain in (20, 80))
    old, new = (made.reward(table)[1:].mean() for table in tables)
    assert made.verdict.gain == pytest.approx(new - old, rel=0.1)
    assert made.first == pytest.approx({"valve": 48})
    assert made.exported == pytest.approx(made.second, abs=1e-3)


def test_the_guide_to_logs_simulates_its_plant():
    made = follow("logs.md", MEDIUM | {DynamicsConfig: {"steps": 1000}})
    real = made.log[450:].next_observations[:, 0]
    errors = np.asarray(made.paths)[..., 0].mean(0) - real
    assert np.sqrt(np.mean(errors**2)) < 0.25 * real.std()


def test_the_guide_to_data_pays_the_given_reward():
    made = follow("data.md")
    assert made.out.next_observations.shape == (8, 64, 2)
    model = TransitionKernel(DynamicsConfig(steps=20), reward_fn=made.reward, seed=0)
    out = model.fit(made.data).atoms(made.fresh.observations, made.fresh.actions)
    torch.testing.assert_close(out.rewards, -out.next_observations[..., 0].abs())
    assert np.median(made.model.novelty(made.fresh.observations, made.fresh.actions)) < 1


def test_the_guide_to_hidden_states_exports_what_the_agent_does():
    made = follow("memory.md")
    assert made.agent.history_length in (1, 2)  # two places give a velocity
    wanted = made.agent.predict(made.observation, None, True, deterministic=True)[0]
    assert made.action[0] == pytest.approx(wanted, abs=1e-4)


def test_the_guide_to_limits_counts_the_quick_steps():
    made = follow("limits.md")
    for data in (made.agent.data, made.careful.data):
        np.testing.assert_array_equal(data.costs[:, 0], abs(data.next_observations[:, 2]) > 6)


def test_the_guide_to_sb3_saves_one_policy_in_both_files():
    made = follow("sb3.md")
    plain, whole = SAC.load("sac.zip"), load_agent("agent.lcdrl")
    assert best(plain, UPRIGHT) == pytest.approx(best(whole, UPRIGHT))
    assert len(made.model.visited_observations) == made.old.num_timesteps


def test_the_guide_to_runs_goes_on_from_a_file():
    made = follow("runs.md")
    assert (made.agent.real_steps, len(made.agent.data)) == (400, 400)
    exported = made.exported.module()(torch.from_numpy(UPRIGHT)[None])
    assert exported.item() == pytest.approx(best(made.agent, UPRIGHT)[0], abs=1e-5)


def test_the_guide_to_mpc_pushes_forwards_to_spin():
    assert follow("mpc.md", {}).action[0] > 1


def test_the_guide_to_risk_orders_what_the_true_kernel_calls_for():
    made = follow("risk.md", MEDIUM | {DynamicsConfig: {}})
    exact = RiskAverseDP(risk=made.MeanCVaR(0.2, 0.3), gamma=0.9)
    exact.plan(gym.make("lcdrl/Inventory-v0").unwrapped.true_kernel())
    assert made.order == pytest.approx(best(exact, [2.0]), abs=1)


def test_the_guide_to_the_estimator_finds_both_modes():
    kernel = follow("estimator.md", MEDIUM).kernel
    assert len(kernel.losses) == kernel.fitted_config.steps
    np.testing.assert_allclose(kernel.quantile([0.5], [0.25, 0.75]).ravel(), [-0.5, 0.5], atol=0.06)
    assert kernel.cdf([0.5], 0.0).item() == pytest.approx(0.5, abs=0.1)


def test_the_api_page_gives_the_gradient_of_the_closed_form():
    gain, steps = torch.tensor(0.5, requires_grad=True), torch.arange(5)
    kept = (1 - gain) ** 2  # of the squared state, in each step
    squares = kept ** (steps + 1) + 0.1**2 * (kept**steps).cumsum(0)
    (-(0.9**steps) * squares).sum().backward()
    assert follow("api.md").gain.grad.item() == pytest.approx(gain.grad.item(), rel=0.05)


@pytest.fixture
def example(capsys):
    """Runs one, and gives the last number of each line that it prints."""

    def run(name, sizes=SMALL, **arguments):
        with defaults(sizes):
            runpy.run_path(str(ROOT / f"examples/{name}.py"))["main"](**arguments)
        lines = capsys.readouterr().out.splitlines()
        return [float(last[0]) for line in lines if (last := re.search(r"-?[\d.]*\d$", line))]

    return run


def test_every_example_has_a_test():
    tested = re.findall(r'example\("(\w+)"', Path(__file__).read_text(encoding="utf-8"))
    assert set(tested) == {path.stem for path in ROOT.glob("examples/*.py")}


def test_the_boiler_s_agent_beats_a_steady_heat(example):
    steady, learned = example("custom_environment", MEDIUM, steps=200)
    assert learned > steady


def test_the_tank_is_held_at_its_level(example):
    sizes = MEDIUM | {PolicyGradientConfig: {"updates": 20, "horizon": 3}}
    assert example("log_to_policy", sizes, steps=300)[-1] == pytest.approx(1, abs=0.1)


def test_mpc_follows_each_aim(example):
    hanging, spinning = example("mpc_new_reward", MEDIUM, steps=600, shown=40)
    assert abs(hanging) < 1
    assert spinning > hanging


def test_the_averse_trader_has_the_better_tail(example):
    neutral, averse = example("risk", MEDIUM | {DPConfig: SMALL[DPConfig]}, steps=600, episodes=100)
    assert averse > neutral


def test_the_exported_policy_earns_the_same(example):
    *_, own, exported = example("onnx_export", steps=40)
    assert exported == pytest.approx(own, rel=0.01)


@pytest.mark.slow
def test_sac_swings_the_pendulum_up_in_its_model(example):
    assert example("sb3_learned_model", {})[-1] > -300  # random actions get about -1200


def test_the_cheetah_s_checkpoint_earns_what_is_printed(example):
    printed = example("mujoco_cheetah", steps=40, episodes=1)[-1]
    saved = load_agent("runs/cheetah/agent.lcdrl")
    assert printed == pytest.approx(evaluate(saved, "HalfCheetah-v5", 1)[0], abs=0.5)


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"RiskMeasure"}))
def test_a_public_name_is_in_the_reference_with_an_example_that_holds(name):
    runner, module = doctest.DocTestRunner(), inspect.getmodule(PUBLIC[name])
    for test in doctest.DocTestFinder().find(PUBLIC[name], name, module):
        with defaults():
            runner.run(test)
    assert runner.tries > runner.failures == 0
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert f".{name}\n" in pages or f"::: {module.__name__}\n" in pages


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_commands_parse_and_links_lead_somewhere(page):
    for arguments in commands("".join(text for _, text in blocks(page, "sh"))):
        assert callable(parse(arguments).run)
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_tutorial_and_the_example_have_the_same_boiler():
    tutorial = {}
    exec(blocks(ROOT / "docs/tutorial.md")[0][1], tutorial)
    example = runpy.run_path(str(ROOT / "examples/custom_environment.py"))
    first, second = (collect(names["Boiler"](), 200, seed=0) for names in (tutorial, example))
    np.testing.assert_equal(first.to_state(), second.to_state())
