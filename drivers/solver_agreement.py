"""The default solver against CVXOPT on files of statistics, for every objective and several group sizes.

python drivers/solver_agreement.py FILE...
"""

import sys
from pathlib import Path

import numpy as np

import hpcmf
from hpcmf.config.statistics import load_ensemble

TARGET = 1e-4
OBJECTIVES = {
    "relative": lambda found: (found.variance / found.ensemble.variance).max(),
    "absolute": lambda found: found.variance.max(),
    "sum": lambda found: found.variance.sum(),
    "norm": lambda found: np.linalg.norm(found.variance),
}


def differences(ensemble, relaxed):
    goals = [({"tolerance": "0.001sd"}, lambda found: found.cost)]
    goals += [({"budget": 1e4 * ensemble.costs[0], "objective": name}, of) for name, of in OBJECTIVES.items()]
    for largest in (3, 5, 7, None):
        for goal, merit in goals:
            options = {"max_group_size": largest, "relaxed": relaxed, "repair": True, **goal}
            default, cvxopt = (hpcmf.allocate(ensemble, solver=s, **options) for s in ("default", "cvxopt"))
            relieved = any("took over" in note for note in (*default.notes, *cvxopt.notes))
            yield abs(merit(cvxopt) / merit(default) - 1), relieved


if __name__ == "__main__":
    worst = 0.0
    for file in sys.argv[1:]:
        for relaxed in (True, False):
            apart, relieved = zip(*differences(load_ensemble(file), relaxed), strict=True)
            worst = max(worst, *apart)
            print(
                f"{Path(file).name:22}{'real' if relaxed else 'whole':6}counts: at most "
                f"{max(apart):.1e} apart in {len(apart)} cases; one solver took over in {sum(relieved)}",
                flush=True,
            )
    sys.exit(bool(worst > TARGET))
