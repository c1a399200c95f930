"""Make a nearly valid covariance valid, and refuse one that is not nearly so."""

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.whitening import NUGGET, standardise
from hpcmf.arrays import Floats
from hpcmf.errors import InputError

# Rounding correlations to two digits stays within this; a misplaced row or sign does not.
SLIGHT = 0.02
SINGULAR = 1e-14


def repaired(ensemble: Ensemble) -> tuple[Floats, list[str]]:
    """A symmetric, positive semidefinite covariance with the same variances, and notes on what was wrong."""
    covariance = ensemble.covariance
    covariance = np.where(np.isnan(covariance), covariance.mT, covariance)
    correlation, deviations = standardise(covariance)
    asymmetry = abs(correlation - correlation.mT)
    variances = covariance.diagonal(axis1=1, axis2=2)
    for fault, where in (
        ("have two different covariances", asymmetry > SLIGHT),
        ("have a correlation beyond ±1", abs(correlation) > 1 + SLIGHT),
        ("covary although the first has no variance", (variances == 0)[:, :, None] & (abs(covariance) > 0)),
    ):
        if where.any():
            s, i, j = np.argwhere(where)[0]
            raise InputError(
                f"Models {ensemble.models[i]!r} and {ensemble.models[j]!r} {fault} for output "
                f"{ensemble.outputs[s]!r}. Check the covariance matrix."
            )
    notes = [
        f"The covariance of {ensemble.outputs[s]!r} is not symmetric; it was averaged with its transpose."
        for s in np.flatnonzero((asymmetry > 1e-12).any(axis=(1, 2)))
    ]
    covariance, correlation = covariance / 2 + covariance.mT / 2, (correlation + correlation.mT) / 2

    singular = []
    for s, output in enumerate(ensemble.outputs):
        varying = np.flatnonzero(deviations[s] > 0)
        change, least = 0.0, 1.0
        for block in _known_blocks(correlation[s], varying):
            least = min(least, lowest := np.linalg.eigvalsh(correlation[s][block])[0])
            if lowest < -SLIGHT:
                raise InputError(
                    f"The covariance of {output!r} is far from positive semidefinite: its correlations have "
                    f"the eigenvalue {lowest:.2g}. Estimate all entries from one common set of samples."
                )
            change = max(change, -lowest)
        if change > NUGGET / 2:
            # Flip the eigenvalue's sign: a zero would promise that some model is predicted exactly.
            shrunk = covariance[s] / (1 + 2 * change)
            covariance[s] = np.where(np.eye(len(shrunk), dtype=bool), covariance[s], shrunk)
            notes.append(
                f"The covariance of {output!r} is slightly indefinite; its correlations were repaired by "
                f"shrinking them by {2 * change:.1e}."
            )
        elif least < SINGULAR:
            singular.append(repr(output))
    if singular:
        notes.append(
            f"The covariance of {', '.join(singular)} is singular and was regularised at round-off level: "
            "some models are linear combinations of others, or there were too few pilot samples to tell."
        )
    return covariance, notes


def _known_blocks(correlation: Floats, varying: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """The largest sets of models whose correlations are all known (Bron-Kerbosch, up to a work limit)."""
    known = ~np.isnan(correlation)
    if known[varying][:, varying].all():
        return [np.ix_(varying, varying)] if len(varying) else []
    neighbours = {i: set(np.flatnonzero(known[i]).tolist()) - {i} for i in varying.tolist()}
    blocks: list[tuple[np.ndarray, ...]] = []
    pending: list[tuple[list[int], set[int], set[int]]] = [([], set(neighbours), set())]
    while pending and len(blocks) < 2000:
        clique, free, done = pending.pop()
        if not free | done:
            blocks.append(np.ix_(clique, clique))
            continue
        pivot = max(free | done, key=lambda i: len(neighbours[i] & free))
        for i in sorted(free - neighbours[pivot]):
            pending.append(([*clique, i], free & neighbours[i], done & neighbours[i]))
            free, done = free - {i}, done | {i}
    return blocks
