"""From the state in an older file to today's. Each function changes a state in place."""

import numpy as np
import torch

from lcdrl.data.spaces import Codec, space_from_state
from lcdrl.data.transitions import Transitions
from lcdrl.dynamics.dataset import Dataset
from lcdrl.nn import mlp
from lcdrl.seeding import SeededWeights
from lcdrl.storage import State

RENAMED_IN_3 = {
    "carry": "incremental",
    "anchors": "jumps.anchors",
    "anchor_rewards": "jumps.rewards",
    "regime.": "jumps.classifier.",
    "step.lipnet.": "step.atoms.",
}
DEFAULTS_IN_6 = {"search": ("auto", "rbsp"), "held_out": (0.15, 0.25)}  # for the next fit
RENAMED_IN_4 = {"ending.": "termination.", "progress.": "potential."}


def upgrade(state: State, kind: str, version: int) -> None:
    """From any version to today's."""
    migrations = (
        to_version_2,
        to_version_3,
        to_version_4,
        to_version_5,
        to_version_6,
        to_version_7,
    )
    for migrate in migrations[version - 1 :]:
        migrate(state, kind)


def to_version_2(state: State, kind: str) -> None:
    """From version 1."""
    for config in _estimator_configs(state, kind):
        config |= {"segments": 0, "finish": 0.0}


def to_version_3(state: State, kind: str) -> None:
    """From version 2."""
    if "weights" in (kernel := _kernel(state, kind)):
        _kernel_to_3(kernel)
    if "real_steps" in state:  # an agent, whose next round fits its kernel to all its steps
        state["learned"] = 0
    if kind == "PolicyGradient" and state["policy"]:
        _policy_gradient_to_3(state["policy"])


def to_version_4(state: State, kind: str) -> None:
    """From version 3, which was written both before and after guides and uneven grids."""
    for config in _estimator_configs(state, kind):
        config.setdefault("guide", False)
    if kind == "RiskAverseDP" and state["policy"] and (plan := state["policy"]["plan"]):
        for function in (plan["value"], *plan["policies"]):
            if "shape" in function.get("grid", {}):
                function["grid"] = _grid_with_axes(function["grid"])
    if kind in ("MPC", "PolicyGradient") and (policy := state["policy"]):
        policy = state["policy"] = _renamed(policy, {"coach": "actor_critic", "edge": "threshold"})
        if policy.get("trainer"):
            policy["trainer"] = _renamed(policy["trainer"], {"memory.": "augmentation."})
    if "tally" in (kernel := _kernel(state, kind)):
        kernel["model"] = "counts"
    elif network := kernel.get("network"):
        network["weights"] = _renamed(network["weights"], RENAMED_IN_4)
        network["layout"] = dict(network["layout"])
        kernel["model"] = f"format 3 {network['layout'].pop('kind', 'task')}"
        kernel |= {"warm_start": None, "calibrated": kernel.pop("reviewed")}


def to_version_5(state: State, kind: str) -> None:
    """From version 4. What is new gets the values under which it does nothing."""
    kernel = _kernel(state, kind)
    for network in filter(None, map(kernel.get, ("network", "warm_start"))):
        if (scale := network["weights"].get("termination.units.scale")) is not None:
            network["weights"]["termination.watched"] = torch.ones(len(scale), dtype=torch.float32)
    if tally := kernel.get("tally"):
        tally["costs"] = np.empty((len(tally["counts"]), 0))
    if "real_steps" in state:  # an agent
        state |= {"wanted_history": 0, "limits": None, "schema": kernel.get("legend", {})}
    if kind == "RiskAverseDP" and (policy := state["policy"]):
        state["policy"] = {"plans": [policy["plan"]] if policy["plan"] else [], "chances": [1.0]}
    if kind in ("MPC", "PolicyGradient") and (policy := state["policy"]):
        networks = policy.get("actor_critic", policy) or {}
        for weights in filter(None, map(networks.get, ("actor", "trainer"))):
            for name in [name for name in weights if name.endswith("units.scale")]:
                ones = torch.ones_like(weights[name])
                actor = name.removesuffix("units.scale")
                weights[f"{actor}differences.matrix"] = ones.diag()
                weights[f"{actor}differences.periods"] = 0 * ones


def to_version_6(state: State, kind: str) -> None:
    """From version 5. The networks stay as they are, and only predict."""
    if not (kernel := _kernel(state, kind)):
        return
    given = kernel.get("given")
    data = kernel.get("data", {})
    kernel |= {"declared": [], "single": False, "logged_reward": given and given.pop("reward")}
    for name, (was, now) in DEFAULTS_IN_6.items():
        if kernel["config"].get(name) == was:
            kernel["config"][name] = now
    for label in ("regimes", "bonuses"):
        data.pop(label, None)
    if given:  # the steps were stored without their context
        log = Transitions.from_state(given["log"])
        measured = ~log.padded()
        kernel["data"] = Dataset.of(log[measured] if measured.any() else log).to_state()


def to_version_7(state: State, kind: str) -> None:
    """From version 6."""
    if kernel := _kernel(state, kind):
        given = kernel.pop("given", None)
        kernel |= {"log": given and given["log"]}
        kernel.setdefault("legend", {})
        if kernel.get("model") == "members":
            actions = Codec(space_from_state(kernel["action_space"]))
            kernel["network"]["weights"]["effort"] = torch.zeros(actions.n_continuous)
        kernel.setdefault("target", None)
    if kind == "PolicyGradient":  # an agent's settings are now its constructor's arguments
        objective = state["settings"].pop("objective", {"risk": "mean"})
        state["settings"] = objective | {"config": state["settings"]}
    if "real_steps" not in state:
        return
    state["settings"]["config"].pop("finish_episodes", None)
    if not (policy := state["policy"]):
        return
    for plan in policy.get("plans", ()):
        plan.setdefault("baselines", [])
    neutral_search = kind == "MPC" and policy["guided"] and state["settings"]["risk"] == "mean"
    if neutral_search and kernel.get("model", "").startswith("format 3"):
        # It planned on the noise alone, without the width that stood for the model's own error.
        kernel["network"]["weights"]["step.widths"].fill_(1)
    if networks := policy if kind == "PolicyGradient" else policy.get("actor_critic"):
        networks["trainer"] = networks["trainer"] or _trainer_for(networks["actor"], state)
        networks["trainer"].pop("settling", None)
        networks.setdefault("noise", torch.Generator().manual_seed(state["seed"]).get_state())


def _trainer_for(actor: State, state: State) -> State:
    """New critics, beside an actor whose own were of states alone."""
    actions = Codec(space_from_state(state["spaces"][1]))
    width, features = actor["body.0.weight"].shape
    rewards = (state["data"] or {}).get("rewards")
    size = 0.0 if rewards is None else np.quantile(np.abs(rewards), 0.9)
    weights = {f"{role}.{name}": actor[name] for role in ("actor", "average") for name in actor}
    weights["log_temperature"] = torch.tensor(np.log(0.1))
    weights["reward_size"] = torch.tensor(size or 1.0, dtype=torch.float32)
    with SeededWeights(state["seed"]):
        for which in ("first", "second"):
            sizes = features + actions.n_continuous, 1 + sum(actions.sizes)
            for name, values in mlp(*sizes, width, 2, norm=True).state_dict().items():
                weights |= {f"{role}.{which}.{name}": values for role in ("critics", "targets")}
    return weights


def _estimator_configs(state: State, kind: str) -> list[State]:
    return [state["config"], state["fitted_config"]] if kind == "ConditionalKernel" else []


def _kernel(state: State, kind: str) -> State:
    """The state of the transition kernel in a file, or an empty one."""
    return state if kind == "TransitionKernel" else state.get("kernel") or {}


def _renamed(weights: State, prefixes: dict[str, str]) -> State:
    new = {}
    for name, value in weights.items():
        prefix = next((prefix for prefix in prefixes if name.startswith(prefix)), "")
        new[prefixes.get(prefix, "") + name.removeprefix(prefix)] = value
    return new


def _grid_with_axes(grid: State) -> State:
    """From the ends and the number of evenly spaced points."""
    ranges = zip(grid["low"].tolist(), grid["high"].tolist(), grid["shape"], strict=True)
    axes = [torch.linspace(low, high, n, dtype=torch.float64) for low, high, n in ranges]
    return {"axes": axes, "exact": [False] * len(axes)}


def _kernel_to_3(state: State) -> None:
    """Parts that format 3 added get the values under which they do nothing."""
    config = state["config"]
    data = state["data"]
    support = state["support"]
    _, _, n_anchors, ends = state.pop("layout")
    layout = {name: config[name] for name in ("n_atoms", "width", "depth")}
    layout |= {"scale_width": 32, "n_anchors": n_anchors, "ends": ends, "atoms": "lipnet"}
    weights = _weights_to_3(state.pop("weights"), noisy=not data["deterministic"])
    state["network"] = {"layout": layout, "weights": weights}
    centre = support["points"][0].double()
    gain = support["gain"]
    state |= {
        "support": {
            "centre": centre.numpy(),
            "gain": gain.numpy(),
            "columns": ((support["points"] - centre) * gain).T.float().contiguous().numpy(),
            "far": support["reach"],
        },
        "episodes": {"starts": data["starts"], "declared_limit": data["max_episode_steps"]},
        "has_rewards": data["has_rewards"],
        "data": {"observations": data["visited"]},
        "reviewed": len(data["visited"]),
    }


def _weights_to_3(old: State, noisy: bool) -> State:
    new = _renamed(old, RENAMED_IN_3)
    unbounded = torch.full((len(new["step.linear"]) - 1,), torch.inf, dtype=torch.float32)
    new |= {
        "step.low": -unbounded,
        "step.high": unbounded,
        "step.widths": torch.ones_like(new["step.unit"]),
        "step.noisy": torch.full(new["step.unit"].shape, noisy),
    }
    if len(new["jumps.anchors"]):
        new["jumps.random"] = torch.tensor(noisy)
    else:
        del new["jumps.anchors"], new["jumps.rewards"]
    if (shown := new.pop("ending.mask", None)) is not None:
        for name, of_inputs in (("centre", new["inputs.centre"]), ("scale", new["inputs.scale"])):
            of_states = new.pop(f"ending.states.{name}")
            new[f"ending.units.{name}"] = torch.cat([of_states, of_inputs * shown])
        new["ending.bonus_limits"] = torch.tensor([-torch.inf, torch.inf], dtype=torch.float32)
        new["ending.limits"] = new["ending.bonus_limits"][:, None].repeat(1, len(of_states))
        new["ending.random"] = torch.tensor(noisy)
    return new


def _policy_gradient_to_3(state: State) -> None:
    """Keep the actor. The critic was of states alone, so the agent learns new ones."""
    old = state.pop("networks")
    actor = {name: value for name, value in old.items() if name.startswith("units.")}
    actor |= {"body" + k.removeprefix("actor"): v for k, v in old.items() if k.startswith("actor.")}
    actor["log_spread_range"] = torch.tensor([-2.2, 0.3], dtype=torch.float32)
    state |= {"actor": actor, "trainer": None}
