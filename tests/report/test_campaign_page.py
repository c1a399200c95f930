"""The page of a campaign in each state, and with awkward names."""

import numpy as np
import pytest
from report.ensembles import ladder
from report.pages import page_of
from scipy import stats

import hpcmf
from hpcmf.store.reading import Stored


def one_input(*models, outputs=("y",)):
    return hpcmf.Problem({"x": stats.uniform()}, list(outputs), list(models))


def test_a_finished_campaign_has_every_section_and_needs_no_other_file(tmp_path):
    result = hpcmf.run(ladder(3), tmp_path, budget=300, pilot=20)
    page = page_of(tmp_path)
    assert page.headings == [
        *("The answer", "Estimates", "Warnings and failures", "Distribution", "First look at the inputs"),
        *("Inputs", "Model correlations", "Where the cost went", "Convergence"),
        *("Cost against error", "Worker utilisation", "Versions"),
    ]
    assert float(page.row("y0")[1]) == pytest.approx(result.mean["y0"], abs=result.stderr["y0"] / 10)
    assert page.row("model 2")[1] == f"{result.evaluations['model 2']:,}"
    assert page.row("numpy") == ["numpy", np.__version__]
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert not page.tags & {"script", "link", "iframe"}


def test_names_stay_text(tmp_path):
    models = ["<u>fine</u>", r"_mid $\frac{$", "grossière & 粗"]
    outputs = ["<script>1</script>", r"$\alpha$ \$ C:\n"]
    directory = tmp_path / "<em> été"
    hpcmf.run(ladder(models, outputs), directory, budget=300, pilot=20)
    page = page_of(directory)
    assert not page.tags & {"script", "u", "em"}
    assert "<em> été" in page.text
    assert all(page.row(name) for name in models + outputs)
    for figure in ("correlations", "cost", "utilisation"):
        assert set(models) <= set(page.figures[figure])
    assert set(outputs) <= set(page.figures["stderr"])


def test_fields_quantities_and_constants(tmp_path):
    def values(x, bias):
        return np.column_stack([x + bias * x**2, np.ones_like(x), np.sin(x * np.arange(3000) / 999 + bias)])

    problem = one_input(
        hpcmf.Model("fine", lambda x: values(x, 0), 1, vectorized=True),
        hpcmf.Model("coarse", lambda x: values(x, 0.3), 0.1, vectorized=True),
        outputs=["y", "one", hpcmf.Field("u", 3000)],
    )
    hpcmf.run(problem, tmp_path, budget=60, pilot=10, quantities=["sd(y)", "P(y > 0.5)"])
    page = page_of(tmp_path)
    assert page.row("u")[1] == "3,000 values"
    assert "u" in page.figures["field-3"] and "P(y > 0.5)" in page.figures["convergence-5"]
    assert "'one' did not vary" in page.text


def test_one_model_has_no_correlations_or_front(tmp_path):
    hpcmf.run(one_input(hpcmf.Model("only", lambda x: x[0], 1)), tmp_path, budget=200)
    assert list(page_of(tmp_path).figures)[4:] == ["cost", "stderr", "convergence-1", "utilisation"]


def test_many_models_and_outputs_plot_the_targets_first(tmp_path):
    hpcmf.run(ladder(22, 30), tmp_path, budget=200, pilot=30, method="mfmc", rounds=1, targets=["y29"])
    page = page_of(tmp_path)
    assert "y29" in page.figures["convergence-1"] and "convergence-7" not in page.figures
    assert "6 of these 30" in page.text and page.row("y28")
    assert "model 21" in page.figures["correlations"]


def test_a_plan_without_its_samples(tmp_path):
    hpcmf.run(ladder(3), tmp_path, budget=300, pilot=20, plan_only=True)
    page = page_of(tmp_path)
    assert "unfinished" in page.text and page.row("planned group") and "front" in page.figures


def test_a_campaign_while_it_begins_and_while_it_is_extended(tmp_path):
    pages, due = [], [True]

    def fine(x):
        if due and due.pop():
            assert Stored(tmp_path).status["state"] == "running"
            pages.append(page_of(tmp_path))
        return x[0]

    coarse = hpcmf.Model("coarse", lambda x: x[:, 0] ** 3, 0.1, vectorized=True)
    problem = one_input(hpcmf.Model("fine", fine, 1), coarse)
    hpcmf.run(problem, tmp_path, budget=100, pilot=10, retries=0)
    due.append(True)
    hpcmf.run(problem, tmp_path, budget=200, pilot=10, retries=0, verify=False)
    assert "There is no estimate yet." in pages[0].text
    assert "running" in pages[1].text and "utilisation" in pages[1].figures


def fragile(x):
    if x[0] > 0.8:
        raise ValueError("the <mesh> tangled")
    return x[0]


def test_a_failed_campaign_shows_the_traceback(tmp_path):
    problem = one_input(hpcmf.Model("fine", fragile, 1), hpcmf.Model("coarse", lambda x: x[0] ** 2, 0.1))
    with pytest.raises(hpcmf.ModelError):
        hpcmf.run(problem, tmp_path, budget=300, pilot=50)
    page = page_of(tmp_path)
    assert "failed" in page.text and 'raise ValueError("the <mesh> tangled")' in page.text
    assert "mesh" not in page.tags


def test_dropped_failures_are_counted(tmp_path):
    problem = one_input(hpcmf.Model("fine", fragile, 1), hpcmf.Model("coarse", lambda x: x[0] ** 2, 0.1))
    result = hpcmf.run(problem, tmp_path, budget=400, pilot=50, on_failure="drop")
    assert f"{result.failed} failed evaluations" in page_of(tmp_path).text


def test_damaged_samples_are_not_estimated_from(tmp_path):
    hpcmf.run(ladder(2), tmp_path, budget=300, pilot=20)
    with Stored(tmp_path).archive() as archive:
        sample = archive.read(*next(iter(archive.series)), 0, 1).tobytes()
    path = tmp_path / "results.h5"
    path.write_bytes(path.read_bytes().replace(sample, bytes(8)))
    page = page_of(tmp_path)
    assert "is damaged" in page.text and "estimated again" not in page.text
