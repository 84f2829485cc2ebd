import csv
import json
import os
import shutil
import signal
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lcdrl.agents.multipliers import FIRST_MULTIPLIER
from lcdrl.cli.main import main, parse
from lcdrl.experiments import model_free, workers
from lcdrl.experiments.lagrangian import CostRecord, Lagrangian
from lcdrl.experiments.runs import BenchmarkRun

JOB = BenchmarkRun("FrozenLake-v1", {}, "dp", seed=0, steps=40, episodes=2, threads=1, stop_at=None)


def rows(folder):
    return list(csv.DictReader((folder / "results.csv").read_text(encoding="utf-8").splitlines()))


def sweep(folder, *arguments):
    task = ["--env", "lcdrl/Inventory-v0", "--steps", "40", "--episodes", "3", "--seeds", "1"]
    return main(["benchmark", *task, "--out", str(folder), *arguments])


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setattr(workers, "isolated", lambda run: run())


@pytest.mark.usefixtures("in_this_process")
def test_a_failure_stops_nothing_and_a_rerun_redoes_nothing(tmp_path, capsys):
    assert sweep(tmp_path, "--cpus", "1", "--agent", "sb3-dqn", "sb3-sac", "dp") == 1
    statuses = {row["agent"]: row["status"] for row in rows(tmp_path)}
    assert statuses == {"sb3-dqn": "failed", "sb3-sac": "ok", "dp": "ok"}
    assert "cannot be used here" in capsys.readouterr().err
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("runs/*")}

    assert sweep(tmp_path, "--agent", "sb3-sac", "dp") == 0
    assert {path: path.stat().st_mtime_ns for path in tmp_path.glob("runs/*")} == written
    assert [(row["steps"], "torch" in json.loads(row["versions"])) for row in rows(tmp_path)] == [
        ("40", True)
    ] * 2
    events = EventAccumulator(str(next(tmp_path.glob("tensorboard/*dp*")))).Reload()
    assert events.Scalars("eval/mean_reward")[0].step == 40
    assert events.PluginTagToContent("hparams")


def test_each_body_is_run_beside_its_rival():
    jobs = parse(["benchmark", "--env", "bodies", "--seeds", "1"])._jobs()
    assert [(job.env, job.agent, job.steps) for job in jobs[:3]] == [
        ("HalfCheetah-v5", "pg", 6000),
        ("HalfCheetah-v5", "sb3-sac-ln", 6000),
        ("Hopper-v5", "pg", 16_000),
    ]
    critics = jobs[1].build(jobs[1].make_env()).critic_target.q_networks
    assert [type(layer).__name__ for layer in critics[0][:3]] == ["Linear", "LayerNorm", "ReLU"]


def test_results_of_version_1_resume(tmp_path, capsys):
    shutil.copytree(Path(__file__).parents[1] / "formats" / "1" / "runs", tmp_path / "runs")
    assert sweep(tmp_path, "--agent", "dp", "--seeds", "2") == 0
    assert "2 of 2 runs are already finished" in capsys.readouterr().out
    assert (tmp_path / "learning_curves.png").exists()


def test_a_result_of_version_3_is_scored_with_later_ones(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "formats" / "3" / "runs", tmp_path / "runs")
    assert sweep(tmp_path, "--agent", "dp") == 0
    (row,) = csv.DictReader((tmp_path / "suite.csv").read_text(encoding="utf-8").splitlines())
    assert float(row["score"]) == pytest.approx((1937 + 275) / (3952 + 275), abs=1e-3)


def test_a_killed_local_worker_is_retried(tmp_path):
    # `exec` is a function that a new process can find.
    marker = str(tmp_path / "killed")
    code = f"import os\nif not os.path.exists({marker!r}):\n open({marker!r}, 'w'); os._exit(9)"
    job = SimpleNamespace(run=partial(exec, code))
    assert list(workers.run_locally([job], 1)) == [(job, None)]
    assert (tmp_path / "killed").exists()


@pytest.fixture
def cluster():
    with workers.private_ray():
        from ray.cluster_utils import Cluster

        node = {"num_cpus": 1, "node_ip_address": "127.0.0.1", "object_store_memory": 2**27}
        cluster = Cluster(initialize_head=True, head_node_args=node | {"include_dashboard": False})
        cluster.add_node(**node)
        yield cluster
        cluster.shutdown()


@pytest.mark.ray
def test_two_nodes_share_the_work_and_retry_a_killed_worker(cluster, tmp_path):
    def work(job):
        import ray
        import torch

        if job.seed == 0 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        result, node = job.run(), ray.get_runtime_context().get_node_id()
        # Hold this node until the other has a result, or by chance one node may get them all.
        (tmp_path / f"{node}.node").touch()
        deadline = time.monotonic() + 120
        while len(list(tmp_path.glob("*.node"))) < 2 and time.monotonic() < deadline:
            time.sleep(0.1)
        return result | {"node": node, "threads": torch.get_num_threads()}

    jobs = [replace(JOB, seed=seed) for seed in range(3)] + [replace(JOB, agent="sb3-sac", seed=9)]
    jobs = [SimpleNamespace(seed=job.seed, run=partial(work, job)) for job in jobs]
    outcomes = {job.seed: own for job, own in workers.run_on_ray(jobs, cluster.address, 2, 1)}
    assert "cannot be used here" in str(outcomes.pop(9))
    assert (tmp_path / "killed").exists()
    assert len({outcome["node"] for outcome in outcomes.values()}) == 2
    assert [outcome["threads"] for outcome in outcomes.values()] == [1, 1, 1]


@pytest.mark.ray
def test_private_ray_gives_what_local_processes_give_and_stops(tmp_path):
    curves = []
    for name, arguments in {"ray": ["--ray", "local"], "plain": []}.items():
        assert sweep(tmp_path / name, "--agent", "dp", *arguments) == 0
        (point,) = json.loads(next(tmp_path.glob(f"{name}/runs/*")).read_text())["curve"]
        curves.append(point | {"seconds": 0, "cpu_seconds": 0})
    assert curves[0] == curves[1]
    import ray

    assert not ray.is_initialized()


def test_a_stacked_rival_sees_differences_and_past_actions():
    env = model_free.Stacked(gym.make("lcdrl/BlindPendulum-v0"))
    seen = [env.reset(seed=0)[0], *(env.step(np.float32([push]))[0] for push in (1, -2))]
    now, last, first = (state[:2] for state in reversed(seen))
    wanted = [*now, *(last - now), -2, *(first - last), 1, 0, 0, 0]
    np.testing.assert_allclose(seen[-1], wanted, atol=1e-6)


@pytest.mark.parametrize("agent", ["sb3-sac-stacked", "sb3-recurrentppo"])
def test_rivals_with_a_memory_are_scored(agent):
    result = BenchmarkRun("lcdrl/LatePendulum-v0", {}, agent, 0, 20, 1, 1, None).run()
    (point,) = result["curve"]
    assert (point["real_steps"], -2000 < point["eval/mean_reward"] < 0) == (20, True)


def test_a_lagrangian_rival_replays_every_step_at_the_latest_price():
    env = CostRecord(gym.make("lcdrl/SlowPendulum-v0", g=40))  # it falls too fast
    agent, pricing = model_free.make_rival("sb3-sac", env, 0), Lagrangian(env, 1.0)
    agent.learn(100, pricing)
    charged = np.array(env.rewards) - agent.replay_buffer.rewards[:100, 0]
    assert pricing.multipliers.values > FIRST_MULTIPLIER
    np.testing.assert_allclose(
        charged, np.array(env.costs) * float(pricing.multipliers.prices), atol=1e-3
    )
