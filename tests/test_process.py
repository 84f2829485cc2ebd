"""lcdrl as a guest in the user's process."""

import io
import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box

from lcdrl import ConditionalKernel, KernelConfig, Outcomes
from lcdrl.cli.main import main
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.policy import Reactive
from lcdrl.envs.sampler import Sampler
from lcdrl.signals import deferred

SCRIPT = """
import json, os, signal, numba, numpy as np, torch
from lcdrl import ConditionalKernel, KernelConfig

def fit(**settings):
    x = np.linspace(0, 1, 1000)
    return ConditionalKernel(KernelConfig(**settings), seed=0).fit(x, x).mean([0.5]).item()

found, mine = {"raised": []}, fit(steps=3)
if not (child := os.fork()):
    signal.alarm(60)
    os._exit(fit(steps=3) != mine)
found["child"] = os.waitpid(child, 0)[1]
signal.signal(signal.SIGALRM, signal.default_int_handler)
for wait in (0.1, 0.13, 0.16, 0.19):
    try:
        signal.setitimer(signal.ITIMER_REAL, wait)
        fit(steps=10**6, k=300, n_atoms=300, width=8)
    except BaseException as error:
        found["raised"].append(type(error).__name__)
numba.set_num_threads(3), torch.set_num_threads(2)
found["same"] = abs(fit(steps=3) - mine) < 1e-4
print(json.dumps(found | {"threads": [numba.get_num_threads(), torch.get_num_threads()]}))
"""


def run(script, **variables):
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, env=os.environ | variables, text=True)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fit_survives_a_fork_ends_at_ctrl_c_and_leaves_the_threads():
    found = json.loads(run(SCRIPT, NUMBA_NUM_THREADS="3"))
    raised = ["KeyboardInterrupt"] * 4
    assert found == {"child": 0, "raised": raised, "same": True, "threads": [3, 2]}


def test_loops_run_where_numba_can_cache_nothing():
    script = "from lcdrl.estimator.compiled import exp2; print(exp2(-2))"
    nowhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": ""}
    assert float(run(script, **nowhere)) == 0.25


def test_a_fit_and_another_thread_s_draws_do_not_disturb_each_other():
    def fit():
        x = np.linspace(0, 1, 50)
        fits.append(ConditionalKernel(KernelConfig(steps=1), seed=0).fit(x, x).mean([0.5]).item())

    fits, drawn, thread = [], [], threading.Thread(target=lambda: [fit() for _ in range(4)])
    fit()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(1)
        thread.start()
        while thread.is_alive():
            drawn.append(torch.randint(2**20, ()).item())
        torch.manual_seed(1)
        assert drawn == [torch.randint(2**20, ()).item() for _ in drawn]
    assert fits == fits[:1] * 5


def test_rollouts_stay_on_the_device_of_their_starts():
    class Model:
        observation_space = action_space = Box(-1, 1)

        def atoms(self, observations, actions):
            moved = (observations + actions)[:, None].expand(-1, 2, -1)
            return Outcomes(moved, moved[..., 0], 0 * moved[..., 0], moved[..., 0])

    sampler = Sampler(ModelView(Model()), 0, strict=False)  # meta tensors hold no values to check
    steps = sampler.rollout(Reactive(torch.neg), torch.zeros(3, 1, device="meta"), 2)
    *fields, costs, _, _ = vars(steps).values()
    assert ({t.device.type for t in (*fields, sampler.novelty(steps))}, costs) == ({"meta"}, None)


def test_the_command_prints_in_ascii(monkeypatch):
    monkeypatch.setattr("sys.stdout", out := io.TextIOWrapper(io.BytesIO(), "ascii"))
    with pytest.raises(SystemExit):
        main(["train", "--help"])
    out.seek(0)
    assert "--resume" in out.read()


def test_ctrl_c_outlasts_code_that_swallows_it():
    def swallows():
        with deferred(), suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            swallows()
    finally:
        signal.signal(signal.SIGINT, before)
