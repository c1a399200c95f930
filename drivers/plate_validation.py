"""The accuracy figures of docs/problems/plate.md: the classical deflection, and the models' correlations."""

import numpy as np

from hpcmf.models.addresses import Addresses
from hpcmf.models.surrogates.fitting import train_in_process
from hpcmf.problems.plate import problem
from hpcmf.problems.plate.solvers import Plate

THICKNESSES = 1e-1, 1e-2, 1e-3, 1e-4


def main():
    print("Centre deflection times D / (q a⁴), classically 0.00126532, at thicknesses", *THICKNESSES)
    for cells in (8, 16, 32, 64):
        plate = Plate(cells)
        print(f"{cells:3} cells", *(f"{plate.centre_deflection(t):.8f}" for t in THICKNESSES))

    models, addresses = problem(), Addresses(1, 0, 0, 1000)
    train_in_process(models)
    points = models.inputs.draw(addresses)
    values = np.hstack([models.evaluate_batch(k, points, addresses) for k in range(len(models.models))]).T
    print(f"\nOver {len(points)} samples: variance, and 1 - correlation with f1")
    for name, row, correlation in zip(models.model_names, values, np.corrcoef(values)[0], strict=True):
        print(f"{name} {row.var(ddof=1):.2e} {1 - correlation:.1e}")


if __name__ == "__main__":
    main()
