"""The points themselves: nets, unbiased, a pure function of the address."""

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from hpcmf.errors import HpcmfError
from hpcmf.models import scrambles
from hpcmf.models.addresses import (
    PICKED,
    SCRAMBLED,
    Addresses,
    Use,
    addresses_of,
)

STREAM = 4 | SCRAMBLED


def points(count, size, seed=0, start=0):
    return Addresses(seed, STREAM, start, count).uniforms(Use.INPUTS, 0, size)


def most_in_a_box(unit, digits):
    cells = np.floor(unit * 2.0 ** np.array(digits))
    return np.unique(cells, axis=0, return_counts=True)[1].max()


def test_each_scramble_fills_the_boxes_that_sobol_points_do():
    plain, ours = qmc.Sobol(6, scramble=False).random(256), points(8 * 256, 6)
    for digits in np.random.default_rng(0).multinomial(8, [1 / 6] * 6, 30):
        assert {most_in_a_box(ours[r::8], digits) for r in range(8)} == {most_in_a_box(plain, digits)}


def test_a_point_is_uniform_and_scrambles_are_independent():
    drawn = np.array([points(2, 2, seed, start=40) for seed in range(300)]).reshape(300, 4)
    assert min(stats.kstest(column, "uniform").pvalue for column in drawn.T) > 0.001
    assert np.abs(np.corrcoef(drawn.T) - np.eye(4)).max() < 0.2


def test_a_mean_has_owens_variance_and_no_heavy_tail():
    """One point in each of n strata gives 1 / (12 n³). A linear scramble alone has a kurtosis of about n."""
    errors = np.array([points(8 * 128, 1, seed).reshape(-1, 8).mean(axis=0) - 0.5 for seed in range(150)])
    assert errors.var() * 12 * 128**3 == pytest.approx(1, abs=0.25)
    assert stats.kurtosis(errors, axis=None) < 8


@pytest.mark.parametrize("size", [1, 3, 300, scrambles.MOST_INPUTS + 2])
@pytest.mark.parametrize("start", [0, 2**15 - 21, 2**35 - 13, 10**14])
def test_a_point_does_not_depend_on_its_batch(size, start):
    whole = points(50, size, start=start)
    assert (whole > 0).all() and (whole < 1).all() and len(np.unique(whole[:, 0])) == 50
    for first, stop in (0, 1), (5, 27), (13, 14), (49, 50):
        assert (points(stop - first, size, start=start + first) == whole[first:stop]).all()
    picks = addresses_of(0, STREAM | PICKED, 0, 3, np.array([[2.0], [30], [31]]) + start)
    assert (picks.uniforms(Use.INPUTS, 0, size) == whole[[2, 30, 31]]).all()


def test_stored_campaigns_keep_their_points():
    noise = Addresses(1, STREAM, 1000, 1, inputs=2).uniform(2, channel=3)
    assert (np.hstack([points(1, 2, 1, 1000), noise]) * 2**32).astype(int).tolist() == [
        [3604252600, 2921094122, 31870381, 2955793274]
    ]


def test_other_direction_numbers_are_refused(monkeypatch):
    monkeypatch.setattr(scrambles, "_FINGERPRINT", "0")
    with pytest.raises(HpcmfError, match="other Sobol' points"):
        scrambles.direction_numbers.__wrapped__()


def test_no_two_noise_numbers_share_a_dimension():
    every = [d for channel in range(1100) for d in scrambles.noise_dimensions(channel, 5000)]
    assert len(set(every)) == len(every)
    assert max(every) + scrambles.MOST_INPUTS < scrambles.direction_numbers().shape[1]
    assert scrambles.noise_dimensions(2, 4) == scrambles.noise_dimensions(2, 9)[:4]


def test_leading_noise_is_even_together_with_the_inputs_and_the_rest_is_sampled():
    batch = Addresses(0, STREAM, 0, 8 * 1024, inputs=1)
    x, first, second = batch.uniforms(Use.INPUTS, 0, 1), batch.uniform(300), batch.uniform(1, channel=1)
    product = (x[:, 0] - 0.5) * (first[:, 0] - 0.5) * (second[:, 0] - 0.5)
    assert abs(product.mean()) < 0.1 * product.std() / 8192**0.5
    assert most_in_a_box(first[::8, 255:256], [10]) == 1 < most_in_a_box(first[::8, 256:257], [10])
    assert (batch.part(7, 9).uniform(300) == first[7:9]).all()
