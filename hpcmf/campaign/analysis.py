"""From a ledger's moments to covariances and estimates, for the models in play."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.methods import METHODS
from hpcmf.allocation.solve import estimator_variance, estimator_weights
from hpcmf.arrays import Floats
from hpcmf.campaign.ledger import Ledger
from hpcmf.models.addresses import Purpose
from hpcmf.models.scrambles import SCRAMBLES
from hpcmf.statistics.agreement import unseen_variance
from hpcmf.statistics.convergence import Convergence
from hpcmf.statistics.covariance import FOLDS, Prior, fitted_covariance
from hpcmf.statistics.error_bars import (
    Estimate,
    after_stopping,
    between_scrambles,
    bias_of,
    estimate_of,
    slope_of,
    spreads,
    value_of,
    weighted_mean,
)
from hpcmf.statistics.moments import GroupSamples, Moments, in_play, moments_of
from hpcmf.statistics.quantities import Features
from hpcmf.statistics.replicates import FEWEST_SCRAMBLED
from hpcmf.statistics.sobol import linearised, scalar_means
from hpcmf.store.records import decoded, encoded

# Runs that were not drawn at random count for a small pilot at most, so the rounds soon outweigh them.
GUIDE_SAMPLES = 20
# What scrambled points are worth depends on the weights, and these on it. They settle in a few steps.
SETTLING_STEPS = 3


@dataclass(frozen=True)
class Estimator:
    """How samples become an estimate.

    Attributes:
        active: the problem's models in play, the reference first. Groups hold positions in this.
        unbiased: the weights come from the pilot alone, whose samples do not enter the estimate.
        sequential: sampling stopped when the measured error was small enough.
    """

    active: tuple[int, ...]
    method: str
    chain: tuple[int, ...] = ()
    unbiased: bool = False
    prior: Prior | None = None
    sequential: bool = False

    def to_dict(self) -> dict[str, Any]:
        prior = self.prior and [encoded(self.prior.covariance), self.prior.dof]
        return vars(self) | {"prior": prior}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        prior = data["prior"] and Prior(decoded(data["prior"][0]), data["prior"][1])
        return cls(**{**data, "active": tuple(data["active"]), "chain": tuple(data["chain"]), "prior": prior})


class Analysis:
    """A snapshot: it does not see samples that arrive later."""

    def __init__(self, ledger: Ledger, estimator: Estimator, costs: Floats) -> None:
        self.features: Features = ledger.features
        self.estimator, self.costs = estimator, costs[list(estimator.active)]
        pilot = in_play(ledger.samples(Purpose.PILOT), estimator.active)
        self.sampled = in_play(ledger.samples(Purpose.SAMPLING), estimator.active)
        self.sampled += [] if estimator.unbiased else pilot
        self.groups = [each.group for each in self.sampled]
        self.counts = np.array([each.moments.samples for each in self.sampled], dtype=float)
        linear = linearised(self.sampled or pilot, self.features, self._scalar_means)
        self.sampled, pilot = [*map(linear, self.sampled)], [*map(linear, pilot)]
        self._fitted_to = pilot if estimator.unbiased else self.sampled
        self.has_samples = any(0 in each.group for each in self._fitted_to)
        self._guides, self.free_cost = ledger.guides, float(ledger.free @ np.nan_to_num(costs))
        self._estimates: dict[str, Estimate] | None = None
        self._scrambled = {  # the samples taken, failed ones included
            k: sum(part.taken for part in each.moments.octaves.values())
            for k, each in enumerate(self.sampled)
            if each.moments.octaves and each.moments.samples >= FEWEST_SCRAMBLED
        }

    @property
    def has_estimate(self) -> bool:
        return any(0 in group for group in self.groups)

    @property
    def has_covariance(self) -> bool:
        """Whether the reference model's variance and all costs are known."""
        fitted = self.has_samples or self.estimator.prior is not None
        return fitted and not np.isnan(self.costs).any() and not np.isnan(self.covariance[:, 0, 0]).any()

    @cached_property
    def covariance(self) -> Floats:
        """`[feature, model, model]`"""
        return self._fitted(folded=False)[0]

    @cached_property
    def _guided(self) -> Floats:
        """For plans alone: with the correlations at inputs that were not drawn at random.

        Their variances say nothing, so they are scaled to those of the samples.
        """
        guides = []
        for group, values in self._guides if self._fitted_to else ():
            head = self.features.of(group, values)
            sampled = GroupSamples(group, moments_of(head, self.features), head)
            for own, moments, rows in in_play([sampled], self.estimator.active):
                count, wanted = min(moments.samples, GUIDE_SAMPLES), self.covariance[:, own, own]
                squares = moments.scatter.diagonal(axis1=1, axis2=2)
                known = (squares > 0) & (wanted > 0)
                scales = np.sqrt(np.where(known, (count - 1) * wanted / np.where(known, squares, 1), 0))
                scatter = moments.scatter * scales[:, :, None] * scales[:, None]
                scatter[:, range(len(own)), range(len(own))] = np.nan_to_num((count - 1) * wanted)
                guides.append(GroupSamples(own, Moments(count, moments.mean, scatter), rows))
        if not guides:
            return self.covariance
        every = [*self._fitted_to, *guides]
        return fitted_covariance(every, self.features, self.costs, self.estimator.prior, False, self.unseen)[
            0
        ]

    @cached_property
    def unseen(self) -> Floats:
        """`[feature, model]`: the variance that models are credited with for agreeing exactly."""
        return unseen_variance(self._fitted_to, len(self.costs), self.features)

    @cached_property
    def convergence(self) -> Convergence:
        """Of the samples that weights and plans may rest on. One round cannot correct a hopeful rate."""
        return self._convergence_of(self._fitted_to, not self.estimator.unbiased)

    def _convergence_of(self, sampled: Sequence[GroupSamples], hopeful: bool = True) -> Convergence:
        known = self._fitted_to or self.estimator.prior is not None
        covariance = self.covariance if known else np.zeros((len(self.features.all), 1, 1))
        return Convergence(sampled, self.features, covariance, self.unseen, hopeful)

    def ensemble(
        self, names: Sequence[str], values: Sequence[float | Floats], guided: bool = False
    ) -> Ensemble:
        """With a covariance for each quantity, given their `values`. `names` are all the problem's models."""
        quantities, active = self.features.quantities, list(self.estimator.active)
        owners = [self.features.index(quantity.feature) for quantity in quantities]
        scales = np.where(self.features.present[:, active], 1, np.nan)[owners]
        scales *= np.array([slope_of(*pair, self.features) for pair in zip(quantities, values, strict=True)])[
            :, None
        ]
        return Ensemble(
            tuple(names[model] for model in active),
            tuple(quantity.name for quantity in quantities),
            self.costs,
            (self._guided if guided else self.covariance)[owners] * scales[:, :, None] * scales[:, None],
            np.array([self.features.size_of(*pair) for pair in zip(owners, values, strict=True)]),
        )

    def values(self) -> list[float | Floats]:
        return [estimate.value for estimate in self.estimates().values()]

    def rough_values(self) -> list[float | Floats]:
        """From the reference model's own samples, which is quicker and good enough to plan with."""
        own = [each.moments for each in self._fitted_to if 0 in each.group]
        means = np.average([each.mean[:, 0] for each in own], axis=0, weights=[each.samples for each in own])
        return [value_of(quantity, means, self.features) for quantity in self.features.quantities]

    def estimates(self) -> dict[str, Estimate]:
        """Of each quantity, by name."""
        if self._estimates is None:
            self._estimates = self._estimated()
        return self._estimates

    def _estimated(self) -> dict[str, Estimate]:
        method, unbiased, prior = (
            METHODS[self.estimator.method],
            self.estimator.unbiased,
            self.estimator.prior,
        )
        alone = len(self.estimator.active) == 1
        covariance = np.ones((len(self.features.all), 1, 1)) if alone else self.covariance
        worth = self._worth(covariance)
        weights = self._weights(covariance, worth)
        fitted = method.fits_weights and not (alone or unbiased)
        folds = self._weights(self._fitted(folded=True), worth) if fitted else weights[None]
        known = self.covariance if (unbiased and self._fitted_to) or prior is not None else None
        means = weighted_mean(self.sampled, weights, self.features)
        if fitted:
            means -= bias_of(self.sampled, folds, self.features)
        groups = spreads(self.sampled, folds, self.features, known, self.unseen)
        if self._scrambled:
            seen = self._convergence_of(self.sampled) if unbiased else self.convergence
            curves, pairs = (
                seen.curves(self.groups, weights),
                enumerate(zip(self.sampled, groups, strict=True)),
            )
            groups = [between_scrambles(k, *pair, folds, self.features, curves) for k, pair in pairs]
        found = {q.name: estimate_of(q, means, groups, self.features) for q in self.features.quantities}
        if self.estimator.sequential:
            found = {name: after_stopping(estimate) for name, estimate in found.items()}
        return found

    def predicted_stderr(self, ensemble: Ensemble) -> Floats:
        """What an allocation would say of the samples taken, if these covariances were exact."""
        return np.sqrt(
            estimator_variance(self.counts, ensemble.covariance, self._weights(ensemble.covariance))
        )

    def _worth(self, covariance: Floats) -> Floats | None:
        """`[feature, group]`: the independent samples that would do as well. None if all are independent."""
        if not self._scrambled:
            return None
        worth = np.tile(self.counts, (len(covariance), 1))
        for step in range(SETTLING_STEPS):
            curves = self.convergence.curves(self.groups, self._weights(covariance, worth if step else None))
            for k, taken in self._scrambled.items():
                found = self.counts[k] / taken / curves.guarded(k, (taken,))[:, 0]
                worth[:, k] = np.sqrt(worth[:, k] * found) if step else found
        return worth

    def _weights(self, covariance: Floats, worth: Floats | None = None) -> Floats:
        weigh = partial(estimator_weights, self.estimator.method, self.estimator.chain, self.groups)
        if worth is None:
            return weigh(self.counts, covariance)
        return np.stack([weigh(own, covariance[..., s, :, :]) for s, own in enumerate(worth)], axis=-3)

    def _scalar_means(self, sampled: Sequence[GroupSamples]) -> Floats:
        weights = partial(estimator_weights, self.estimator.method, self.estimator.chain)
        return scalar_means(sampled, self.costs, weights)

    def _fitted(self, folded: bool) -> Floats:
        prior = self.estimator.prior
        if self._fitted_to:
            folds = SCRAMBLES if self._scrambled else FOLDS
            return fitted_covariance(
                self._fitted_to, self.features, self.costs, prior, folded, self.unseen, folds
            )
        assert prior is not None
        return prior.covariance[None]
