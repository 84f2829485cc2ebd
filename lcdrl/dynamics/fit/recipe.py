"""The stages that fit a transition kernel's networks."""

import copy
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lcdrl.dynamics.config import DynamicsConfig
from lcdrl.dynamics.data.transitions import Transitions
from lcdrl.dynamics.fit.descent import Rows, minimise
from lcdrl.dynamics.jumps import find_anchors, fixed_rewards, regimes_of
from lcdrl.dynamics.network import Dynamics, EndingNetwork
from lcdrl.dynamics.novelty import held_out_rows, neighbour_gain
from lcdrl.dynamics.spaces import Codec
from lcdrl.estimator.config import KernelConfig
from lcdrl.estimator.kernel import marginal_atoms
from lcdrl.estimator.neighbours import batches, build_tree, nearest
from lcdrl.estimator.scores import soft_energy_score
from lcdrl.estimator.training import transport_steps
from lcdrl.nn import Standardiser
from lcdrl.seeding import borrowed_global_state, draw_seed, torch_generator

NOISE_FLOOR = 0.04  # a residual below this share of a column's variation is not called noise
NOISY_DECAY = 0.3  # of the weights, where the data is noisy
SOFTENING = 0.2  # of the finishing score, in units of the typical residual
WIDTHS = (1.0, 1.01, 1.02, 1.035, 1.05, 1.075, 1.1, 1.15, 1.2, 1.3, 1.5, 2.0, 3.0)
SEARCH_POINTS = 20_000


class Fit:
    """One fit: `train` leaves the held-out rows unseen, and `finish` then learns from them too.

    Attributes:
        network: A copy of `previous` if the data still suits it, and otherwise a new network.
        deterministic: Whether the location explains every column, once `train` has run.
    """

    def __init__(
        self,
        data: Transitions,
        config: DynamicsConfig,
        previous: Dynamics | None,
        rng: np.random.Generator,
        device: torch.device,
    ) -> None:
        self.config, self.rng, self.device = config, rng, device
        states, actions = Codec(data.observation_space), Codec(data.action_space, "actions")
        observations, chosen, successors = data.flat()
        anchors = states.features(find_anchors(observations, successors, not states.n_continuous))
        before, self.after = states.features(observations), states.features(successors)
        self.inputs = torch.cat([before, actions.features(chosen)], 1)
        self.categorical = torch.cat(
            [torch.arange(c.n_features) >= c.n_continuous for c in (states, actions)]
        )
        self.regimes = regimes_of(self.after, anchors).to(device)
        self.ended = torch.from_numpy(data.terminated).to(device)
        self.rewards = torch.from_numpy(
            np.zeros(len(data)) if data.rewards is None else data.rewards
        )
        self.held = held_out_rows(len(data), config.held_out)
        split = (torch.from_numpy(np.flatnonzero(mask)) for mask in (~self.held, self.held))
        self.rows = Rows(next(split), next(split), torch_generator(rng))

        carry = (self.after.amax(0) > self.after.amin(0)) & ~self.categorical[: states.n_features]
        self.changes = self.after - before * carry
        ends = bool(data.terminated.any() and not data.terminated.all())
        with borrowed_global_state(draw_seed(rng)):
            network = Dynamics(states.n_features, actions.n_features, len(anchors), ends, config)
        network.anchors.copy_(anchors)
        network.carry.copy_(carry)
        network.always_ends.fill_(float(data.terminated.all()))
        network.inputs.fit(self.inputs)
        network.inputs.scale[self.categorical] = 0.5  # a rare category is not a large number
        self.warm = previous is not None and _still_suits(previous, network)
        self.network = (copy.deepcopy(previous) if previous and self.warm else network).to(device)
        self.network.requires_grad_(True)
        fixed = fixed_rewards(self.rewards, self.regimes.cpu(), len(anchors))
        self.network.anchor_rewards.copy_(fixed)
        self.network.reward_limits.copy_(_limits(self.rewards))
        self.x = self.network.inputs(self.inputs.to(device))
        self.deterministic = True

    def _steps(self, share: float) -> int:
        growth = np.clip((len(self.x) / 2000) ** 0.5, 0.7, 8)
        return max(1, round(self.config.steps * share * growth * (0.5 if self.warm else 1)))

    def train(self) -> float:
        """Run every stage on the training rows, and return the last transport loss."""
        rewards = self.rewards.to(self.device)
        if self.network.ending is not None:
            rewards = rewards - self._fit_ending(self.network.ending)
        self._set_targets(torch.cat([self.changes.to(self.device), rewards[:, None]], 1))
        self._regime_steps = self._fit_regimes(self.rows, self._steps(0.4), 1e-2)
        location, rate = self.network.step.location, 1e-2 if self.warm else 2e-2
        beginning = copy.deepcopy(location.state_dict())
        self._fit_location(self.rows, self._steps(1), rate)
        if (self._typical_residual() * self.network.step.unit > 3 * NOISE_FLOOR).any():
            # The freedom that exact dynamics need would follow the noise, and extrapolate wildly.
            location.load_state_dict(beginning)
            self._fit_location(self.rows, self._steps(0.6), rate, NOISY_DECAY)
        loss = self._fit_atoms()
        self._score_steps = (
            0 if self.deterministic else self._fit_score(self.rows, self._steps(0.45), 3e-3)
        )
        if not self.deterministic:
            self._widths = self._choose_widths()
            self._widen(self._widths)
        self._sort_atoms()
        return loss

    def finish(self) -> None:
        """Learn from all rows, briefly enough to keep what the held-out ones decided."""
        rows = self.rows.merged()
        self._fit_regimes(rows, self._regime_steps // 4, 1e-3)
        if self.deterministic:
            self._fit_location(rows, self._steps(0.4), 3e-3)
            # With no noise, any spread is error, and a few kinks would inflate the mean residual.
            typical = self._residual_sizes().nanmedian(0).values.nan_to_num()
            self.network.step.spread.copy_(typical.clamp(min=1e-6))
        else:
            self._widen(1 / self._widths)  # the score would only undo it
            self._fit_score(rows, self._score_steps // 3, 1e-3)
            self._widen(self._widths)
        self.network.requires_grad_(False)

    def _fit_ending(self, ending: EndingNetwork) -> Tensor:
        """Fit termination and its bonus, and return the bonus within each row's reward."""
        ended, after = self.ended, self.after.to(self.device)
        if not self.warm:
            ending.states.fit(after)
        # Termination usually depends on the next state alone, which takes far fewer examples.
        for use_inputs in (0, 1):
            ending.mask.fill_(use_inputs)
            joined = ending.join(self.x, after)
            if self._fit_termination(ending, joined) < 0.3 or ended.sum() < 10:
                break
        else:
            self.deterministic = False
        last, others = ended.nonzero()[:, 0], (~ended).nonzero()[:, 0]
        others = others[:: len(others) // SEARCH_POINTS + 1]
        last = last[:: len(last) // SEARCH_POINTS + 1]
        tree = build_tree(self.x[others].cpu().numpy())
        similar = others.cpu()[nearest(tree, self.x[last].cpu().numpy(), min(3, len(others)))]
        bonus = (self.rewards[last.cpu()] - self.rewards[similar].mean(1))[:, None].to(self.device)
        target, examples = ending.bonus_units.fit(bonus)(bonus), joined[last]
        rows = Rows(torch.arange(len(last)), self.rows.held[:0], self.rows.generator)
        minimise(
            ending.bonus.parameters(),
            lambda batch: F.mse_loss(ending.bonus(examples[batch]), target[batch]),
            rows,
            self._steps(0.2) if target.any() else 0,
            2e-2,
        )
        with torch.no_grad():
            paid = torch.zeros_like(self.rewards, device=self.device)
            return paid.masked_scatter(ended, ending.paid(joined[ended]).double())

    def _fit_termination(self, ending: EndingNetwork, joined: Tensor) -> float:
        """Return the log loss as a share of what the base rate alone would give."""
        ended, rate = self.ended.float(), self.ended.float().mean()
        judged = int(ended[self.rows.held].sum()) >= 20
        rows = self.rows if judged else self.rows.merged()
        # Rare endings are drawn more often and weigh that much less.
        last = rows.train[self.ended.cpu()[rows.train]]
        repeats = max(0, len(rows.train) // (4 * max(1, len(last))))
        weights = torch.ones_like(ended).index_fill(0, last.to(self.device), 1 / (1 + repeats))

        def loss(batch: Tensor) -> Tensor:
            logits = ending.logit(joined[batch])[:, 0]
            return F.binary_cross_entropy_with_logits(logits, ended[batch], weights[batch])

        rows = replace(rows, train=torch.cat([rows.train, last.repeat(repeats)]))
        minimise(ending.logit.parameters(), loss, rows, self._steps(0.3), 2e-2)
        with torch.no_grad():
            some = slice(None, None, len(ended) // SEARCH_POINTS + 1)
            fitted = F.binary_cross_entropy_with_logits(
                ending.logit(joined[some])[:, 0], ended[some]
            )
        return float(fitted / F.binary_cross_entropy(rate, rate))

    def _set_targets(self, targets: Tensor) -> None:
        """Standardise the targets and take out their linear trend, which leaves `self.rest`."""
        network, step = self.network, self.network.step
        self.given = network.given(self.x, self.regimes)
        # An anchor fixes the next state, so only the reward of such a row is learned.
        self.free = torch.ones_like(targets, dtype=torch.float32)
        self.free[self.regimes > 0, :-1] = 0
        moving = self.regimes == 0
        units = Standardiser(targets.shape[1]).to(self.device).fit(targets)
        if len(network.anchors):
            changes = Standardiser(targets.shape[1] - 1).to(self.device)
            changes.fit(targets[moving, :-1] if moving.any() else 0 * targets[:1, :-1])
            units.centre[:-1], units.scale[:-1] = changes.centre, changes.scale
        # Old units must not hide a column that has begun to vary.
        if not (self.warm and _similar(network.targets.scale, units.scale)):
            network.targets, self.warm = units, False
        standard = network.targets(targets)
        some = self.rows.train[:: len(self.rows.train) // 100_000 + 1]
        left = (standard - step.trend(self.given)) * self.free
        if not self.warm or (left[some].square().mean(0).sqrt() > 3 * step.unit + 1e-4).any():
            design = F.pad(self.given[some], (0, 1), value=1).double()
            for columns in (slice(0, -1), slice(-1, None)):
                free = self.free[some, columns][:, :1].double()
                step.linear[:, columns] = _regress(design * free, standard[some, columns] * free)
            left = (standard - step.trend(self.given)) * self.free
            unit = _root_mean_square(left, self.free)
            step.unit.copy_(unit * (unit > 1e-4))
        self.free *= step.unit > 0
        self.rest = left / step.unit.clamp(min=1e-4) * self.free

    def _fit_regimes(self, rows: Rows, steps: int, rate: float) -> int:
        if (classifier := self.network.regime) is None:
            return 0

        def loss(batch: Tensor) -> Tensor:
            return F.cross_entropy(classifier(self.x[batch]), self.regimes[batch])

        return minimise(
            classifier.parameters(), loss, rows, steps, rate, batch=256, weight_decay=0.1
        )

    def _fit_location(self, rows: Rows, steps: int, rate: float, decay: float = 0.03) -> None:
        location = self.network.step.location

        def loss(batch: Tensor) -> Tensor:
            # A root for each column keeps noisy ones from drowning out the exact ones.
            errors = (location(self.given[batch]) - self.rest[batch]) * self.free[batch]
            return (errors.square().mean(0) + 1e-10).sqrt().sum()

        minimise(location.parameters(), loss, rows, steps, rate, patience=12, weight_decay=decay)

    @torch.no_grad()
    def _residual_sizes(self) -> Tensor:
        """What the location leaves over on training rows, and NaN where nothing is learned."""
        rows = self.rows.train[:: len(self.rows.train) // SEARCH_POINTS + 1]
        left = self.rest[rows] - self.network.step.location(self.given[rows])
        return left.abs().masked_fill(self.free[rows] == 0, torch.nan)

    def _typical_residual(self) -> Tensor:
        return self._residual_sizes().nanmean(0).nan_to_num()

    def _fit_atoms(self) -> float:
        """Train LipNet as in the paper, on what the location leaves over."""
        step, config = self.network.step, self.config
        rows = self.rows.train[self.rng.permutation(len(self.rows.train))[:SEARCH_POINTS]]
        x, free = self.given[rows], self.free[rows]
        with torch.no_grad():
            residuals = (self.rest[rows] - step.location(x)) * free
            typical = self._typical_residual()
            step.spread.copy_(typical.clamp(min=1e-6))
            self.deterministic &= bool((typical * step.unit < NOISE_FLOOR).all())
            if self.network.regime is not None:
                certainty = self.network.regime(self.x[rows]).softmax(1).amax(1).mean()
                self.deterministic &= bool(certainty > 0.97)
            targets = residuals / step.scale(x)
        if not self.warm:
            step.lipnet.start_at(marginal_atoms(targets, config.n_atoms, self.rng))
        categorical = F.pad(self.categorical, (0, len(self.network.anchors)), value=True)
        gain = neighbour_gain(x.cpu(), categorical).float().numpy()
        found = batches(x.cpu().numpy() * gain, min(config.k, len(x)), 64, "exact", False, self.rng)
        steps = self._steps(0.03 if self.deterministic else 0.09)
        settings = KernelConfig(
            steps=steps,
            learning_rate=3e-3,
            transport="sinkhorn",
            epsilon=0.05,
            warmup=steps // 10,
            finish=0,
        )
        queries = ((query / gain, indices) for query, indices in found)
        return list(transport_steps(step.lipnet, targets, queries, settings))[-1]

    def _score(self, batch: Tensor) -> Tensor:
        step = self.network.step
        atoms, weights = step.rest(self.given[batch]), self.free[batch] / step.spread
        outcomes = (self.rest[batch] * weights)[:, None]
        return soft_energy_score(atoms * weights[:, None], outcomes, SOFTENING, root=True).mean()

    def _fit_score(self, rows: Rows, steps: int, rate: float) -> int:
        """Finish on a proper score of single outcomes, which has none of the neighbours' blur."""
        step = self.network.step
        return minimise(
            step.parameters(),
            self._score,
            rows,
            steps,
            rate,
            after_step=step.lipnet.after_step,
            patience=20,
            weight_decay=NOISY_DECAY,
        )

    @torch.no_grad()
    def _choose_widths(self) -> Tensor:
        """How far each column's atoms must spread to reach the tails of the held-out rows.

        Residuals of training rows are too small. The criterion is the quantile loss at 5% to 15%
        from either end.
        """
        if not len(held := self.rows.held[:4096]):
            return torch.ones_like(self.rest[0])
        atoms = self.network.step.rest(self.given[held])
        levels = atoms.new_tensor([0.05, 0.1, 0.15, 0.85, 0.9, 0.95])
        ranks = (levels * atoms.shape[1]).long()
        centre, widths = atoms.mean(1, keepdim=True), atoms.new_tensor(WIDTHS)
        quantiles = centre.lerp(atoms.sort(1).values[:, ranks], widths[:, None, None, None])
        misses = (self.rest[held, None] - quantiles) * self.free[held, None]
        losses = torch.maximum(misses * levels[:, None], misses * (levels[:, None] - 1))
        losses = losses.sum((1, 2))
        # Few rows lie in the tails, so take the least width that is nearly the best.
        return widths[(losses <= 1.005 * losses.amin(0)).int().argmax(0)]

    @torch.no_grad()
    def _widen(self, widths: Tensor) -> None:
        """Spread the atoms about their mean, by a factor for each column."""
        lipnet = self.network.step.lipnet
        for parameter in lipnet.head.parameters():
            atoms = parameter.view(*lipnet.shape, -1)
            atoms.copy_(atoms.mean(0, keepdim=True).lerp(atoms, widths[:, None]))

    @torch.no_grad()
    def _sort_atoms(self) -> None:
        step = self.network.step
        typical = step.lipnet(self.given[self.rows.draw(256)]).mean(0) * step.spread * step.unit
        axis = torch.linalg.svd(typical - typical.mean(0), full_matrices=False).Vh[0]
        step.order.copy_((typical @ axis).argsort())


def _regress(design: Tensor, targets: Tensor) -> Tensor:
    """Least squares that ignores directions in which the inputs barely vary."""
    inverse = torch.linalg.pinv(design.T @ design, rtol=1e-7, hermitian=True)
    return (inverse @ (design.T @ targets.double())).float()


def _limits(rewards: Tensor) -> Tensor:
    """The lowest and highest reward where they recur, as hard limits do; otherwise ±∞."""
    ends = torch.stack([rewards.min(), rewards.max()])
    recur = (rewards[:, None] == ends).sum(0) >= max(8, 0.02 * len(rewards))
    return ends.where(recur, ends.new_tensor([-torch.inf, torch.inf]))


def _root_mean_square(values: Tensor, counted: Tensor) -> Tensor:
    return (values.square().sum(0) / counted.sum(0).clamp(min=1)).sqrt()


def _similar(old: Tensor, new: Tensor) -> bool:
    return bool(((new.cpu() <= 2 * old.cpu()) & (old.cpu() <= 2 * new.cpu())).all())


def _still_suits(old: Dynamics, new: Dynamics) -> bool:
    fixed = ("anchors", "carry", "always_ends")
    same = all(getattr(old, name).cpu().equal(getattr(new, name)) for name in fixed)
    near = old.layout == new.layout and _similar(old.inputs.scale, new.inputs.scale)
    shift = (new.inputs.centre - old.inputs.centre.cpu()).abs() if near else None
    return same and shift is not None and bool((shift <= 2 * new.inputs.scale).all())
