"""Random numbers that do not come from the sample's own generator."""

import random
from functools import partial

import numpy as np
import pytest
from invoking import hpcmf as command
from scipy import stats

import hpcmf
from hpcmf.models.inputs import Inputs

ROWS = np.arange(1000.0)
SHARED = np.random.default_rng(1)
FROZEN = stats.norm()
FROZEN.random_state = 4


@pytest.mark.parametrize(
    "sampler, message",
    [
        (lambda rng, n: ROWS[:n], "same values of 'b'"),
        (lambda rng, n: np.random.default_rng(0).normal(size=n), "same values of 'b'"),
        (lambda rng, n: stats.norm.rvs(size=n, random_state=42), "same values of 'b'"),
        (lambda rng, n: np.full(n, rng.normal()), "all its rows one value of 'b'"),
        (lambda rng, n: rng.permutation(ROWS[:n]), "same values of 'b'"),
        (lambda rng, n: np.sort(rng.random(n)), "'b' rise or fall with the row"),
        (lambda rng, n: np.r_[rng.normal(size=n // 2), rng.normal(3, size=n // 2)], "rise or fall"),
        (lambda rng, n: SHARED.random(n) < 0.05, "drawn twice"),
    ],
)
def test_a_sampler_must_draw_every_input_with_its_generator(sampler, message):
    with pytest.raises(hpcmf.InputError, match=message):
        Inputs(["a", "b"], sampler=lambda rng, n: np.c_[rng.random(n), sampler(rng, n)])


def test_a_sampler_may_shuffle_a_few_values_in_fixed_proportions():
    inputs = Inputs(["a"], sampler=lambda rng, n: rng.permutation(np.arange(n) % 2))
    assert set(inputs.fingerprint["a"]) == {0, 1}


def test_a_sampler_may_give_constants_and_rare_events():
    def sampler(rng, n):
        return np.c_[np.full(n, 9.81), rng.random((n, 3000)) < 1 / 256]

    assert Inputs([f"x{k}" for k in range(3001)], sampler=sampler).fingerprint["x0"] == [9.81] * 16


@pytest.mark.parametrize("wrap", [lambda column: column, lambda column: {"a": column}])
def test_a_sampler_may_not_give_masked_values(wrap):
    with pytest.raises(hpcmf.InputError, match="masked"):
        Inputs(["a"], sampler=lambda rng, n: wrap(np.ma.masked_less(rng.random(n), 0.1)))


class Solver:
    def __init__(self):
        self.noise = np.random.RandomState(3)

    def __call__(self, x):
        return self.noise.normal()


def enclosing():
    own = random.Random(1)
    return lambda x: own.random()


def warnings_of(*functions, **options):
    models = [hpcmf.Model(f"m{k}", function, 10**-k, **options) for k, function in enumerate(functions)]
    result = hpcmf.run(hpcmf.Problem({"a": stats.uniform()}, ["y"], models), budget=50)
    return [warning for warning in result.warnings if "global random generator" in warning]


@pytest.mark.parametrize(
    "function, options, name",
    [
        (lambda x: np.random.normal(), {}, "numpy.random"),
        (lambda x: stats.norm.rvs(size=len(x)), {"vectorized": True}, "numpy.random"),
        (lambda x, rng: rng.normal() + random.gauss(0, 1), {"stochastic": True}, "random"),
        (lambda x: SHARED.normal(), {}, "SHARED"),
        (lambda x: SHARED.normal(), {"isolate": True}, "SHARED"),
        (lambda x: FROZEN.rvs(), {}, "FROZEN.random_state"),
        (Solver(), {}, "noise"),
        (Solver().__call__, {}, "noise"),
        (enclosing(), {}, "own"),
        (partial(lambda x, rng: rng.normal(), rng=np.random.default_rng(2)), {}, "rng"),
    ],
)
def test_a_model_that_draws_from_a_global_generator_is_named(function, options, name):
    (warning,) = warnings_of(function, **options)
    assert "'m0'" in warning and f"`{name}`" in warning


def test_models_that_seed_a_global_generator_in_every_call_are_sound():
    def by_sample(x, rng):
        np.random.seed(rng.integers(2**32))
        return x[0] + np.random.normal()

    def fixed(terms, x, rng):
        random.seed(0)
        return x[0] * sum(random.random() for _ in range(terms))

    assert not warnings_of(by_sample, partial(fixed, 3), partial(fixed, 30), stochastic=True)


def test_workers_warn_of_a_global_generator(tmp_path):
    (tmp_path / "c.toml").write_text('problem = "m.py:problem"\nbudget = 20')
    (tmp_path / "m.py").write_text(
        "import numpy as np, hpcmf\nnp.random.seed(1)\n"
        "problem = hpcmf.Problem({}, ['y'], [hpcmf.Model('f', lambda x: np.random.normal(), 1)])"
    )
    done = command("run", "c.toml", "--workers", "2", cwd=tmp_path)
    for shown in (done, command("status", "runs/c", cwd=tmp_path)):
        assert (shown.stdout + shown.stderr).count("'f' draws from the global random generator") == 1
