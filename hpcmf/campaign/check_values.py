"""Whether a model's value depends on its sample alone, which restart and every error bar rely on."""

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.campaign.check_environment import Findings
from hpcmf.campaign.check_models import SLOW_SECONDS, Trial
from hpcmf.campaign.spot_checks import TOLERANCE
from hpcmf.models.model import Model


def judge_values(model: Model, columns: list[str], trial: Trial, findings: Findings) -> bool:
    """Whether all values of the one sample agree. `columns` names the output of each number."""
    first, name = trial.values[0], f"Model {model.name!r}"
    change = np.zeros_like(first) if trial.other is None else np.abs(first - trial.other)
    if trial.other is None:
        findings.warnings.append(
            f"{name} takes over {SLOW_SECONDS:g} s, so it was not tested for dependence on history."
        )
    elif not change.any():
        findings.warnings.append(f"{name} gave the same values on two samples. Do the inputs reach it?")
    # Two samples may lie close by chance, so the spread is taken as at least a hundredth of the size.
    allowed = TOLERANCE * np.maximum(change, np.abs(first) / 100) + 1e-12 * np.abs(first).max()

    def difference(repeats: list[Floats]) -> str | None:
        for repeat in repeats:
            for k in np.flatnonzero(np.abs(repeat - first) > allowed):
                return f"{columns[k]} = {first[k]:.12g} and then {repeat[k]:.12g} on the same sample"
        return None

    randomness = "Random numbers must come from the generator of `stochastic=True`, or from {seed}."
    if differs := difference(trial.values):
        findings.errors.append(
            f"{name} depends on the worker: it gave {differs}. Workers must not share a scratch file. "
            + randomness
        )
    elif differs := difference(trial.again):
        batch = " A row must not depend on the rest of its batch." if model.vectorized else ""
        findings.errors.append(
            f"{name} depends on what ran before: it gave {differs}. Start each solve from a fixed state, "
            f"not from the last solution.{batch} {randomness}"
        )
    return differs is None
