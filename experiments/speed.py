"""The speed of very large fits, and of a real step beside SAC's."""

import math
import time

import numpy as np
import torch
from stable_baselines3 import SAC

from lcdrl import TransitionKernel, Transitions
from lcdrl.agents import PolicyGradient, evaluate
from lcdrl.experiments.output import Row
from lcdrl.experiments.resources import peak_megabytes, timed

SAC_SHARE = 0.1  # of each round's steps


def fit_large(rows: int) -> Row:
    """Time and added memory of a fit to noisy transitions of 16 + 4 columns."""
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((rows, 20), dtype=np.float32)
    drift = np.tanh(inputs @ rng.standard_normal((20, 16), dtype=np.float32) / 4)
    successors = inputs[:, :16] + drift + 0.1 * rng.standard_normal(drift.shape, dtype=np.float32)
    data = Transitions(
        observations=inputs[:, :16], actions=inputs[:, 16:], next_observations=successors
    )
    TransitionKernel(seed=0).fit(data[:100])  # loads the compiled loops
    before = peak_megabytes()
    model, seconds = timed(TransitionKernel(seed=0).fit, data)
    added = peak_megabytes() - before
    return {
        "transitions": rows,
        "seconds": seconds,
        "added MB": added,
        "held-out error": model.metrics["held_out_error"],
    }


def cost_of_a_step(env: str, steps: int) -> list[Row]:
    """CPU time of a real step on one thread, beside SB3's default SAC.

    A machine's speed drifts, so SAC takes some steps after each round. Its warm-up is left out.
    """
    torch.set_num_threads(1)
    sac = SAC("MlpPolicy", env, seed=0, device="cpu")
    agent = PolicyGradient(env, seed=0)
    sac.learn(sac.learning_starts + 1)
    first = sac.num_timesteps
    last = 0
    sac_seconds = 0.0

    def take_turn(agent: PolicyGradient) -> None:
        nonlocal last, sac_seconds
        began = time.process_time()
        sac.learn(math.ceil(SAC_SHARE * (agent.real_steps - last)), reset_num_timesteps=False)
        last = agent.real_steps
        sac_seconds = sac_seconds + time.process_time() - began

    began = time.process_time()
    agent.learn(steps, on_round=take_turn)
    ours = (time.process_time() - began - sac_seconds) / steps
    theirs = sac_seconds / (sac.num_timesteps - first)
    return [
        {
            "task": env,
            "ms a step": 1000 * ours,
            "SAC's": 1000 * theirs,
            "ratio": ours / theirs,
            "peak MB, with SAC": peak_megabytes(),
            "return": float(evaluate(agent, env).mean()),
        }
    ]
