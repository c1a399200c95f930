"""Which samples the pilot takes."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import combinations

from hpcmf.arrays import Group

# Fewer samples than this show no correlation that could be trusted.
SMALLEST, LARGEST = 4, 100


def automatic_size(models: int, affordable: float | None) -> int:
    """`affordable` is how many pilot samples the whole budget would buy.

    The pilot's cost is a loss in proportion to its size, and its noise a loss in inverse proportion, so
    the best size grows as the square root of the budget.
    """
    if affordable is None:
        return max(20, 2 * models + 6)
    return int(min(math.sqrt(affordable * (models + 4) / 3), affordable / 2, LARGEST))


def supported_group_size(models: int, samples: int) -> int:
    """The most models in one group whose weights a pilot of this size can be expected to fit."""
    size = min(models, max(2, (samples + 2) // 3))
    # Larger groups gain little, and there are so many that planning would slow down.
    while size > 2 and sum(math.comb(models, k) for k in range(1, size + 1)) > 800:
        size -= 1
    return size


def pilot_groups(
    models: Sequence[int], uncoupled: Sequence[set[int]], samples: int, caps: Mapping[int, int]
) -> dict[Group, int]:
    """Every pair that may share a sample does so. A model drops out of its groups when it reaches its cap."""
    cliques = _covering_cliques(models, uncoupled)
    groups: Counter[Group] = Counter()
    for clique in cliques:
        shares = {
            m: min(samples, caps[m] // sum(m in each for each in cliques)) if m in caps else samples
            for m in clique
        }
        done = 0
        for count in sorted(set(shares.values()) - {0}):
            groups[tuple(sorted(model for model in clique if shares[model] >= count))] += count - done
            done = count
    return dict(groups)


def _covering_cliques(models: Sequence[int], uncoupled: Sequence[set[int]]) -> list[list[int]]:
    cliques: list[list[int]] = []
    for seed in [*combinations(models, 2), *((model,) for model in models)]:
        if set(seed) in uncoupled or any(set(seed) <= set(clique) for clique in cliques):
            continue
        clique = list(seed)
        for model in models:
            if model not in clique and not any({model, member} in uncoupled for member in clique):
                clique.append(model)
        cliques.append(clique)
    return cliques
