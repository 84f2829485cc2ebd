"""Pictures of one run: its learning, its model and its policy."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from lcdrl.agents import RiskAverseDP
from lcdrl.agents.agent import Metrics
from lcdrl.dynamics.comparison import Comparison
from lcdrl.dynamics.diagnostics import Diagnosis
from lcdrl.dynamics.view import ModelView
from lcdrl.envs.sampler import Steps
from lcdrl.experiments.output import cell
from lcdrl.figures import label, panels, wrapped_panels
from lcdrl.risk import CVaR

MOST_COLUMNS = 9
MOST_STEPS = 1000
MOST_MARKED = 30
LEGEND_INCHES = 2.0  # for one entry
CURVES = {
    "eval/mean_reward": "evaluation",
    "rollout/ep_rew_mean": "while collecting (running mean)",
    "model/imagined_return": "imagined",
}


def learning_curve(path: Path, history: list[Metrics], title: str) -> None:
    """Returns and the model's held-out error, over real steps."""
    figure, ((returns, errors),) = panels(1, 2, width=5, height=3.4)
    series = [
        *((returns, *curve) for curve in CURVES.items()),
        (errors, "kernel/held_out_error", ""),
    ]
    for axis, key, name in series:
        if points := [(entry["real_steps"], entry[key]) for entry in history if key in entry]:
            axis.plot(*zip(*points, strict=True), "o-", markersize=4, label=name)
    returns.set(xlabel="real steps", ylabel="return", title=label(title))
    errors.set(xlabel="real steps", ylabel="standard deviations of a step")
    errors.set_title("The model's error on new steps")
    errors.set_ylim(bottom=0)
    if returns.lines:
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path)


def trajectories(path: Path, diagnosis: Diagnosis) -> None:
    """A real stretch beside the model's, under the same actions."""
    figure, axes = wrapped_panels(min(diagnosis.real_path.shape[1], MOST_COLUMNS))
    low, middle, high = np.quantile(diagnosis.model_paths, [0.05, 0.5, 0.95], axis=0)
    steps = np.arange(len(middle))
    for column, axis in enumerate(axes):
        axis.fill_between(
            steps, low[:, column], high[:, column], alpha=0.25, label="model, 5% to 95%"
        )
        axis.plot(middle[:, column], label="model, median")
        axis.plot(diagnosis.real_path[:, column], "k.", label="real")
        axis.set(xlabel="steps ahead", title=label(diagnosis.labels()[column]))
    _legend_below(figure, axes[0])
    figure.supylabel("actions replayed blind:\nunstable states drift apart", fontsize="small")
    figure.savefig(path)


def _legend_below(figure: Figure, axis: Axes) -> None:
    """In as many columns as fit."""
    handles, labels = axis.get_legend_handles_labels()
    columns = max(1, int(figure.get_figwidth() / LEGEND_INCHES))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def free_runs(path: Path, found: Comparison, names: list[str]) -> None:
    """Measured against simulated, on the first held-out steps. Dotted lines part the runs."""
    shown = found.columns[:MOST_COLUMNS]
    starts = found.starts[:MOST_STEPS].nonzero()[0]
    figure, axes = panels(len(shown), 1, width=10, height=2.6 if len(shown) > 1 else 3.6)
    series = (*found.band(), found.paths.mean(0), found.linear, found.real)
    steps = np.insert(np.arange(min(MOST_STEPS, len(found.real)), dtype=float), starts, np.nan)
    for index, (axis, column) in enumerate(zip(axes[:, 0], shown, strict=True)):
        low, high, mean, linear, real = (
            np.insert(values[:MOST_STEPS, index], starts, np.nan) for values in series
        )
        axis.fill_between(steps, low, high, alpha=0.25, linewidth=0, label="model, 5% to 95%")
        axis.plot(steps, mean, label="model, mean")
        axis.plot(steps, linear, "C1--", linewidth=1, label="linear model")
        axis.plot(steps, real, "k.-", linewidth=0.6, markersize=2, label="measured")
        for start in starts[1:] if len(starts) <= MOST_MARKED else ():
            axis.axvline(start - 0.5, color="0.6", linestyle=":")
        # A run that explodes must not flatten the measurements.
        near = np.nanmin(real) - found.span[index], np.nanmax(real) + found.span[index]
        axis.set(ylabel=label(names[column]), ylim=np.clip(axis.get_ylim(), *near))
    axes[-1, 0].set_xlabel("held-out step, run freely from the start of each stretch")
    _legend_below(figure, axes[0, 0])
    figure.savefig(path)


def imagined_runs(
    path: Path, view: ModelView, runs: Steps, running: Tensor, outside: Tensor
) -> None:
    """Each column along a policy's runs in the model. The masks have shape (steps, runs)."""
    names = view.history.column_names()
    visited = view.visited()
    values = torch.cat([runs.observations, runs.actions], 2).where(running[..., None], torch.nan)
    low = torch.cat([visited.amin(0), view.actions.low]).tolist()
    high = torch.cat([visited.amax(0), view.actions.high]).tolist()
    figure, axes = wrapped_panels(min(len(names), MOST_COLUMNS))
    for axis, (column, name) in zip(axes, names.items(), strict=False):
        axis.axhspan(low[column], high[column], color="0.92", label="range of the data")
        paths = values[..., column].numpy()
        axis.plot(paths, "C0", alpha=0.4, linewidth=0.8)[0].set_label("imagined runs")
        beyond = outside.numpy().nonzero()[0], paths[outside.numpy()]
        axis.plot(*beyond, "C3.", markersize=3, label="far from any logged step")
        axis.set(xlabel="step", title=label(name))
    _legend_below(figure, axes[0])
    figure.savefig(path)


def calibration(path: Path, diagnosis: Diagnosis) -> None:
    """The share of real outcomes below each predicted quantile."""
    figure, ((axis,),) = panels(1, 1, 5, 4.5)
    levels = np.linspace(0, 1, 51)
    names = diagnosis.labels()
    shown = [c for c in range(len(names)) if c not in diagnosis.copies][:MOST_COLUMNS]
    axis.plot([0, 1], [0, 1], "k:")
    lines = axis.plot(levels, np.stack([diagnosis.coverage(level)[shown] for level in levels]))
    axis.legend(lines, [label(names[column]) for column in shown], frameon=False)
    axis.set(xlabel="predicted quantile", ylabel="share of real outcomes below it")
    axis.set_title("Calibration of single steps")
    figure.savefig(path)


def return_distribution(path: Path, returns: np.ndarray, alpha: float) -> None:
    """A histogram with its mean and CVaR."""
    figure, ((axis,),) = panels(1, 1, 5.5, 3.5)
    axis.hist(returns, bins=int(np.clip(len(returns) // 4, 10, 50)), color="0.75")
    mean = returns.mean()
    tail = float(CVaR(alpha)(returns))
    axis.axvline(mean, color="C0", label=f"mean {cell(mean)}")
    axis.axvline(tail, color="C3", linestyle="--", label=f"CVaR({alpha:g}) {cell(tail)}")
    axis.set(xlabel="real return", ylabel="episodes")
    axis.legend(frameon=False)
    figure.savefig(path)


def value_and_policy(folder: Path, agent: RiskAverseDP) -> None:
    """Draw both at step 0, over the first two columns, with the others at their median."""
    view = ModelView(agent.model)
    visited = view.visited().double()
    shown = min(2, visited.shape[1])
    edges = [torch.linspace(c.min(), c.max(), 80, dtype=torch.float64) for c in visited.T[:shown]]
    states = visited.median(0).values.repeat(80**shown, 1)
    states[:, :shown] = torch.cartesian_prod(*edges).reshape(-1, shown)
    states = view.observations.clip(states)
    native = view.observations.unflatten(states)
    actions = view.actions.flatten(agent.controller()(native, None))[:, :3]
    pictures = {
        "value": {"value": agent.value(states)},
        "policy": {f"action {i}": a for i, a in enumerate(actions.T)},
    }
    for name, maps in pictures.items():
        figure, (axes,) = panels(1, len(maps), 5, 3.8)
        for axis, (title, values) in zip(axes, maps.items(), strict=True):
            if shown == 1:
                axis.plot(edges[0].numpy(), values.numpy())
            else:
                figure.colorbar(
                    axis.pcolormesh(
                        *(edge.numpy() for edge in edges), values.view(80, 80).T.numpy()
                    )
                )
                axis.set_ylabel("observation 1")
            axis.set(xlabel="observation 0", title=title)
        figure.savefig(folder / f"{name}.png")
