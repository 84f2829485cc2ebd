"""Tables, learning curves and TensorBoard runs from a benchmark's results."""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.stats import bootstrap

from lcdrl.agents.catalogue import title
from lcdrl.experiments import suite
from lcdrl.experiments.model_free import RIVALS
from lcdrl.experiments.output import Row, write_csv, write_table
from lcdrl.experiments.resuming import Result
from lcdrl.experiments.runs import EVALUATED_COST, LEARNING_COST, SCORE, BenchmarkRun
from lcdrl.figures import label, wrapped_panels

COSTS = {"cost": EVALUATED_COST, "cost_while_learning": LEARNING_COST}


def write(
    out: Path,
    results: dict[str, Result],
    failures: list[tuple[BenchmarkRun, str]],
    threshold: float | None,
) -> None:
    """Write everything. A `threshold` replaces the one that each result recorded."""
    if threshold is not None:
        results = {name: result | {"threshold": threshold} for name, result in results.items()}
    failed = [
        {"env": job.env, "agent": job.agent, "seed": job.seed, "status": "failed", "error": error}
        for job, error in failures
    ]
    write_csv(out / "results.csv", [*map(_row, results.values()), *failed])
    groups: dict[tuple[str, str, int], list[Result]] = defaultdict(list)
    for name, result in sorted(results.items(), key=lambda item: item[1]["job"]["seed"]):
        job = result["job"]
        task = " ".join([job["env"], *(f"{k}={v}" for k, v in job["env_kwargs"].items())])
        agent = title(job["agent"]) + ("" if job["stop_at"] is None else " (until solved)")
        groups[task, agent, job["steps"]].append(result)
        if not (folder := out / "tensorboard" / name).exists():
            _tensorboard(folder, result)
    if groups:
        groups = dict(sorted(groups.items()))
        write_table(out / "summary", [_summary(*key, runs) for key, runs in groups.items()])
        _curves(out / "learning_curves.png", groups)
    if scores := suite.table(results.values()):
        write_table(out / "suite", scores)


def _row(result: Result) -> Row:
    job = result["job"]
    last = result["curve"][-1]
    threshold = result["threshold"]
    solved = [p for p in result["curve"] if threshold is not None and p[SCORE] >= threshold]
    return {
        "env": job["env"],
        "agent": job["agent"],
        "seed": job["seed"],
        "status": "ok",
        "steps": last["real_steps"],
        "return": last[SCORE],
        "threshold": threshold,
        "steps_to_threshold": solved[0]["real_steps"] if solved else None,
        "seconds_to_threshold": solved[0]["seconds"] if solved else None,
        "seconds": last["seconds"],
        "cpu_seconds": last.get("cpu_seconds"),  # results of formats 1 and 2 have none
        "peak_megabytes": result["peak_megabytes"],
        "env_kwargs": json.dumps(job["env_kwargs"]),
        "settings": json.dumps(result["settings"]),
        "versions": json.dumps(result["versions"]),
    } | {name: last[key] for name, key in COSTS.items() if key in last}


def _summary(task: str, agent: str, steps: int, runs: list[Result]) -> Row:
    rows = list(map(_row, runs))
    return {
        "task": task,
        "agent": agent,
        "real steps": steps,
        "last return, by seed": [row["return"] for row in rows],
        **{
            name.replace("_", " "): [row.get(name) for row in rows]
            for name in COSTS
            if name in rows[0]
        },
        "steps to threshold": [row["steps_to_threshold"] or "–" for row in rows],
        "seconds to threshold": [
            "–" if (seconds := row["seconds_to_threshold"]) is None else round(seconds)
            for row in rows
        ],
        "median seconds": round(np.median([row["seconds"] for row in rows])),
        "peak MB": float(np.round(max(row["peak_megabytes"] for row in rows))),
    }


def _curves(path: Path, groups: dict[tuple[str, str, int], list[Result]]) -> None:
    """The mean over seeds, with a 95% bootstrap interval. A stopped run keeps its last value."""
    tasks, agents = (list(dict.fromkeys(key[part] for key in groups)) for part in (0, 1))
    figure, axes = wrapped_panels(len(tasks))
    for (task, agent, _), runs in groups.items():
        axis = axes[tasks.index(task)]
        colour = f"C{agents.index(agent)}"
        curves = [np.array([(p["real_steps"], p[SCORE]) for p in run["curve"]]).T for run in runs]
        steps = np.unique(np.concatenate([curve[0] for curve in curves]))
        scores = np.stack([np.interp(steps, *curve) for curve in curves])
        style = ".--" if runs[0]["job"]["agent"] in RIVALS else ".-"
        axis.plot(steps, scores.mean(0), style, color=colour, label=agent)
        if len(runs) > 1:
            interval = bootstrap(
                (scores,), np.mean, n_resamples=2000, method="percentile", random_state=0
            )
            axis.fill_between(
                steps, *interval.confidence_interval, color=colour, alpha=0.15, linewidth=0
            )
        if runs[0]["threshold"] is not None:
            axis.axhline(runs[0]["threshold"], color="0.5", linestyle=":", linewidth=1)
        axis.set(title=label(task), xlabel="real steps", ylabel="return")
        axis.legend(frameon=False, fontsize="small")
    figure.savefig(path)


def _tensorboard(folder: Path, result: Result) -> None:
    from torch.utils.tensorboard import SummaryWriter  # slow to import
    from torch.utils.tensorboard.summary import hparams

    with SummaryWriter(folder) as writer:
        # `add_hparams` would put these in a run of their own, apart from the curves.
        for summary in hparams(_flattened(result["job"] | result["settings"]), {SCORE: 0}):
            writer._get_file_writer().add_summary(summary)
        for point in result["curve"]:
            for name, value in point.items():
                if "/" in name:
                    writer.add_scalar(name, value, point["real_steps"])


def _flattened(settings: Row, prefix: str = "") -> Row:
    flat: Row = {}
    for name, value in settings.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{name}.")
        elif value is not None:
            flat[prefix + name] = value if isinstance(value, int | float | str) else str(value)
    return flat
