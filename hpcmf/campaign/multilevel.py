"""Choosing the finest level for a target mean squared error (Peherstorfer, Gunzburger and Willcox 2018).

Levels that agree on a small pilot may still differ, so the choice is made again after every round, from all
samples. It only ever moves to a finer level.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.campaign.accounts import Accounts
from hpcmf.campaign.definition import Campaign
from hpcmf.campaign.priors import fidelities_of
from hpcmf.statistics.agreement import unseen_variance
from hpcmf.statistics.convergence import Convergence
from hpcmf.statistics.covariance import FLOOR, fitted_covariance
from hpcmf.statistics.moments import GroupSamples, in_play
from hpcmf.statistics.rates import Differences, choose_level, fidelity_needed, fit_rates, level_biases

# A rate of convergence needs two differences between levels.
FEWEST_LEVELS = 3
# In standard errors of a bias. A level coarser than those sampled is never looked at again, so it must be
# safe; moving on early must be plainly needed; and a warning should be right five times in six at worst.
SAFE, PLAIN, LIKELY = 3.0, 2.0, 1.0


def hierarchy_of(campaign: Campaign) -> list[int]:
    """The models, the finest first."""
    return sorted(campaign.usable, key=lambda model: campaign.problem.models[model].fidelity or math.inf)


class Levels:
    """What samples say of the bias of the coarsest `count` levels."""

    def __init__(self, accounts: Accounts, sampled: Sequence[GroupSamples], count: int) -> None:
        self.campaign = campaign = accounts.campaign
        assert campaign.settings.mse is not None
        self.mse, problem, hierarchy = campaign.settings.mse, campaign.problem, hierarchy_of(campaign)
        self.finer = hierarchy[-count - 1] if count < len(hierarchy) else None
        # The stand-ins for a level's failures would pass for its bias.
        levels = hierarchy[-count:]
        sound = next((k for k, model in enumerate(levels) if model and accounts.failed[model]), count)
        self._too_few = sound < FEWEST_LEVELS and self.finer is not None
        self._sound, self.models = max(sound, 1), levels[: max(sound, FEWEST_LEVELS)]
        self._h, costs = fidelities_of(problem, self.models, "`mse`"), accounts.costs()[self.models]
        sampled, features = in_play(sampled, self.models), accounts.features
        unseen = unseen_variance(sampled, len(costs), features)
        covariance = fitted_covariance(sampled, features, costs, None, unseen=unseen)[0]
        worth = _worth(sampled, Convergence(sampled, features, covariance, unseen), covariance.shape[:2])
        found = {
            name: _differences(sampled, s, covariance[s], worth[s]) for s, name in enumerate(problem.outputs)
        }
        self._biases = {name: level_biases(self._h, each) for name, each in found.items()}
        self._rates = {name: fit_rates(self._h, costs, each) for name, each in found.items()}

    @property
    def enough(self) -> bool:
        """Whether the finest level's expected squared bias is within half the target."""
        worst = max(self._biases[name].expected[0] for name in self.campaign.targets)
        return bool(worst**2 <= self.mse / 2) and not self._too_few

    @property
    def plainly_not_enough(self) -> bool:
        return self._too_few or any(self._exceeds(name, PLAIN) for name in self.campaign.targets)

    def coarsest_safe(self) -> int:
        """Failing that, the finest."""
        biases = [self._biases[name] for name in self.campaign.targets]
        limits = np.max([size + SAFE * stderr for size, stderr in biases], axis=0)
        return self.models[min(choose_level(self._h, limits, self.mse).level, self._sound - 1)]

    def summary(self, model: int) -> tuple[dict[str, Any], list[str]]:
        """For the result, with this model as the reference, and notes if its bias may be too large."""
        level, name, notes = self.models.index(model), self.campaign.problem.model_names[model], []
        lacking = [output for output in self.campaign.targets if self._exceeds(output, LIKELY)]
        for output in self.campaign.targets:
            size, stderr = (float(each[level]) for each in self._biases[output])
            if output in lacking:
                needed = fidelity_needed(self._h[level], size, self._rates[output].alpha, self.mse)
                fix = f"Add a level of fidelity {needed:.2g} or finer."
                notes.append(
                    f"The finest level, {name!r}, is not enough for a mean squared error of {self.mse:g}: "
                    f"the bias of {output!r} is about {size:.2g}. "
                    + (fix if needed else "The levels do not seem to converge.")
                )
            elif size**2 + stderr**2 > self.mse / 2:
                notes.append(
                    f"The bias of {output!r} on {name!r} is {size:.2g} ± {stderr:.2g}, so the mean squared "
                    f"error may be somewhat over {self.mse:g}. A finer level would settle it."
                )
        summary = {
            "finest": name,
            "sufficient": not lacking,
            "bias": {output: float(each.expected[level]) for output, each in self._biases.items()},
            "rates": {output: asdict(each) for output, each in self._rates.items()},
        }
        return summary, notes

    def _exceeds(self, output: str, errors: float) -> bool:
        size, stderr = self._biases[output]
        return bool(size[0] - errors * stderr[0] > math.sqrt(self.mse / 2))


def _worth(sampled: Sequence[GroupSamples], convergence: Convergence, shape: tuple[int, ...]) -> Floats:
    """`[output, group]`: the independent samples that would do as well for its worst difference."""
    worth = np.tile([float(each.moments.samples) for each in sampled], (shape[0], 1))
    for k, (group, moments, _) in enumerate(sampled):
        if moments.octaves and len(group) > 1:
            steps = np.diff(np.eye(shape[1])[list(group)], axis=0)
            curves = convergence.curves([group] * len(steps), np.tile(steps, (shape[0], 1, 1)))
            found = [curves.guarded(step, (moments.samples,))[:, 0] for step in range(len(steps))]
            worth[:, k] = 1 / np.max(found, axis=0)
    return worth


def _differences(
    sampled: Sequence[GroupSamples], output: int, covariance: Floats, worth: Floats
) -> Differences:
    """From the best linear estimates of all levels' means (Schaden and Ullmann 2020, (2.6) and (2.7))."""
    size, scale = len(covariance), covariance.diagonal().max()
    whole = next(each for each in sampled if len(each.group) == size)
    origin, squares, counts = whole.moments.mean[output], np.zeros(size - 1), np.zeros(size - 1)
    if not scale:
        return Differences(np.diff(origin), squares, squares)
    rows, values = [], []
    for (group, moments, head), count in zip(sampled, worth.tolist(), strict=True):
        root = np.linalg.cholesky(covariance[np.ix_(group, group)] + 10 * FLOOR * scale * np.eye(len(group)))
        whiten = math.sqrt(count) * np.linalg.inv(root)
        rows.append(whiten @ np.eye(size)[list(group)])
        values.append(whiten @ (moments.mean[output] - origin[list(group)]))
        for k in np.flatnonzero(np.diff(group) == 1):
            squares[group[k]] += (head[output, k + 1] - head[output, k]).var() * head.shape[-1]
            counts[group[k]] += head.shape[-1] - 1
    weights = np.diff(np.linalg.pinv(np.vstack(rows), rtol=0), axis=0)
    steps = np.diff(origin) + weights @ np.concatenate(values)
    return Differences(steps, np.linalg.norm(weights, axis=1), np.sqrt(squares / counts))
