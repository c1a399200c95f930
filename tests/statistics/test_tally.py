import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from hpcmf.models.outputs import Layout
from hpcmf.statistics.moments import Tally, whole_blocks
from hpcmf.statistics.quantities import Features, quantities_of


def features_of(outputs=("y",), inner_products=None):
    layout = Layout(outputs, [outputs, outputs], inner_products or {})
    return Features(layout, quantities_of(layout))


def tallied(features, values, cuts=(), order=None, on_workers=False):
    tally, edges = Tally(features, (0, 1)), [0, *sorted(cuts), len(values[0])]
    pieces = [(start, stop) for start, stop in zip(edges, edges[1:], strict=False) if start < stop]
    for start, stop in order(pieces) if order else pieces:
        parts = [each[start:stop] for each in values]
        blocks = whole_blocks(features, (0, 1), start, parts) if on_workers else {}
        for model in (1, 0):
            tally.add(model, start, parts[model], blocks)
        tally.add_blocks(blocks)
    return tally.samples().moments


@settings(max_examples=25)
@given(st.lists(st.integers(0, 70_000), max_size=8), st.randoms(), st.booleans())
def test_moments_are_the_same_to_the_bit_however_samples_arrive(cuts, random, on_workers):
    values = list(np.random.default_rng(0).lognormal(size=(2, 70_000, 1)))
    whole = tallied(features_of(), values)
    shuffled = tallied(
        features_of(), values, cuts, lambda pieces: random.sample(pieces, len(pieces)), on_workers
    )
    assert all(np.array_equal(a, b) for a, b in zip(whole, shuffled, strict=True))


def test_moments_match_numpy_beside_a_large_offset_and_without_failed_samples():
    values = np.random.default_rng(1).normal(size=(2, 50_000, 1)).cumsum(axis=0) + 1e9
    values[0, ::7], values[1, 5::11] = np.nan, np.nan
    features = features_of()
    features.calibrate(0, (0, 1), list(values[:, :100]))
    kept = values[:, ~np.isnan(values[0, :, 0]), 0] - 1e9
    kept[np.isnan(kept)] = features.stand_ins[0, 1] - 1e9
    assert features.stand_ins[0, 1] == pytest.approx(np.nanmean(values[1, :100]), abs=1e-5)
    moments = tallied(features, list(values), [20_000], on_workers=True)
    assert moments.samples == kept.shape[1]
    np.testing.assert_allclose(moments.mean[0] - 1e9, kept.mean(axis=1), atol=5e-7)
    np.testing.assert_allclose(moments.scatter[0] / (moments.samples - 1), np.cov(kept), rtol=1e-8)


def test_a_fields_covariance_is_taken_in_its_inner_product():
    generator = np.random.default_rng(2)
    root = generator.normal(size=(3, 3))
    values = generator.normal(size=(2, 40_000, 4)).cumsum(axis=0)
    moments = tallied(features_of(("u", "y"), {"u": sparse.csr_array(root @ root.T)}), list(values))
    expected = sum(np.cov(each) for each in (values[..., :3] @ root).transpose(2, 0, 1))
    np.testing.assert_allclose(moments.scatter / 39_999, [np.cov(values[..., 3]), expected], rtol=1e-10)
