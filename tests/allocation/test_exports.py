"""`allocate` on the files that `hpcmf export` writes."""

import shutil

import numpy as np
import pytest
from scipy import stats

import hpcmf
from hpcmf.config.statistics import load_ensemble
from hpcmf.tools.export import export

# Each model is linear in three standard normal inputs, so the covariance is known.
LOADINGS = {"fine": [1, 0.2, 0.1], "=medium": [1, 0.2, 0], "coarse": [1, 0, 0]}
COSTS = {"fine": 1, "=medium": 0.1, "coarse": 0.01}
COVARIANCE = np.inner(*[list(LOADINGS.values())] * 2)
INPUTS = {name: stats.norm() for name in ("a", "index", "c")}
MODELS = [
    hpcmf.Model(name, lambda x, row=row: 5 + np.outer(x @ row, [1, 3]), cost=COSTS[name], vectorized=True)
    for name, row in LOADINGS.items()
]


def exported(directory, models=MODELS, **options):
    hpcmf.run(hpcmf.Problem(INPUTS, ["y", "rho"], models), directory, seed=1, **options)
    for name in ("samples.csv", "samples.h5"):
        export(directory, directory / name, None)
    return directory


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return exported(tmp_path_factory.mktemp("export") / "run", budget=400, pilot=200)


@pytest.mark.parametrize("name", ["samples.csv", "samples.h5"])
def test_an_export_gives_the_models_covariance(run, tmp_path, name):
    ensemble = load_ensemble(run / name)
    assert (ensemble.models, ensemble.outputs) == (tuple(COSTS), ("y", "rho"))
    assert list(ensemble.costs) == list(COSTS.values())
    # Closer than the pilot's 200 samples alone could come.
    assert ensemble.covariance == pytest.approx(np.array([COVARIANCE, 9 * COVARIANCE]), rel=0.04)
    assert ensemble.means == pytest.approx([5, 5], abs=0.1)

    elsewhere = shutil.copy(run / name, tmp_path)
    with pytest.raises(hpcmf.InputError, match="--cost fine="):
        hpcmf.allocate(elsewhere, budget=100)
    assert load_ensemble(elsewhere, COSTS).covariance == pytest.approx(ensemble.covariance)


def test_sorted_rows_keep_the_high_fidelity_model_first(run, tmp_path, caplog):
    header, *rows = (run / "samples.csv").read_text().splitlines(keepends=True)
    (tmp_path / "sorted.csv").write_text(header + "".join(reversed(rows)))
    ensemble = load_ensemble(tmp_path / "sorted.csv", COSTS)
    assert ensemble.models == tuple(COSTS)
    assert ensemble.covariance == pytest.approx(load_ensemble(run / "samples.h5").covariance)
    assert "columns up to 'c' for inputs" in caplog.text


def test_failures_and_training_points_are_left_out(tmp_path):
    def fragile(x):
        return np.where(x[:, 2:] > 1.5, np.nan, np.outer(x[:, 0], [1, 3]))

    models = [
        MODELS[0],
        hpcmf.Model("fragile", fragile, cost=0.1, vectorized=True),
        hpcmf.surrogate("fit", of="fine", kind="polynomial", samples=20),
    ]
    run = exported(
        tmp_path / "run", models, budget=150, pilot=60, on_failure="drop", max_samples={"fit": 500}
    )
    header, *rows = (run / "samples.csv").read_text().splitlines(keepends=True)
    kept = [row for row in rows if ",training," not in row and ",fragile,1," not in row]
    assert any(",training," in row for row in rows) and any(",fragile,1," in row for row in rows)
    (run / "kept.csv").write_text(header + "".join(kept))
    expected = load_ensemble(run / "kept.csv").covariance
    for name in ("samples.csv", "samples.h5"):
        assert load_ensemble(run / name).covariance == pytest.approx(expected)


def test_files_that_cannot_be_read_as_exports_name_the_cause(run, tmp_path):
    text = (run / "samples.csv").read_text()
    header, first, *rows = text.splitlines(keepends=True)
    for faulty, message in (
        (text + first, "twice"),
        (header + "x" + first + "".join(rows), "line 2: the stream 'x"),
        (header + "".join(row for row in rows if ",fine," in row), "Cannot tell the inputs"),
    ):
        (tmp_path / "faulty.csv").write_text(faulty)
        with pytest.raises(hpcmf.InputError, match=message):
            load_ensemble(tmp_path / "faulty.csv", COSTS)
    (tmp_path / "cut.h5").write_bytes((run / "samples.h5").read_bytes()[:999])
    for path in (tmp_path / "cut.h5", run / "results.h5"):
        with pytest.raises(hpcmf.InputError, match="not an intact export"):
            load_ensemble(path, COSTS)
    with pytest.raises(hpcmf.InputError, match="No such file"):
        load_ensemble(tmp_path / "absent.h5")
