"""One predictor-corrector step (Mehrotra 1992) towards `kept × slack = 0` with both positive."""

import numpy as np

from hpcmf.arrays import Floats

TO_BOUNDARY = 0.95
LEAST_CENTRING = 0.05


def newton_step(
    matrix: Floats, residual: Floats, kept: Floats, slack: Floats
) -> tuple[Floats, Floats, float] | None:
    """The next point and the step's length, given `new slack = matrix @ (change in kept) - residual`."""
    scale = np.sqrt(kept / slack)
    system = matrix * scale * scale[:, None]
    system.flat[:: len(kept) + 1] += 1
    products = kept * slack

    def relative_changes(target: Floats) -> tuple[Floats, Floats]:
        of_kept = np.linalg.solve(system, scale * (residual + target / kept)) * scale / kept
        return of_kept, target / products - 1 - of_kept

    try:
        up, down = relative_changes(0 * kept)
        length = 1 / max(1, -float(up.min()), -float(down.min()))
        shrinkage = products @ ((1 + length * up) * (1 + length * down)) / products.sum()
        centre = max(shrinkage**2, LEAST_CENTRING) * products.sum() / len(kept)
        up, down = relative_changes(centre - length**2 * products * up * down)
    except np.linalg.LinAlgError:
        return None
    length = TO_BOUNDARY / max(TO_BOUNDARY, -float(up.min()), -float(down.min()))
    if not (length > 1e-10 and np.isfinite(up @ down)):
        return None
    return kept * (1 + length * up), slack * (1 + length * down), length
