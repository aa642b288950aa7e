"""Segments against pandas, and the errors of their costs against the known variance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sarmcrm._analysis.segments import Noise, Segments
from sarmcrm._estimation.inference.meat import Clustering

SIZE = 120_000


def test_bands_have_equal_exposure_and_missing_values_have_a_segment():
    rng = np.random.default_rng(0)
    values = pd.Series(rng.normal(size=5000)).mask(np.arange(5000) < 100)
    exposure = np.exp(values.fillna(0)).to_numpy()
    members, labels = Segments.of_values(values, exposure)
    assert len(labels) == 11 and pd.isna(labels[-1])
    assert_allclose(exposure @ members, [*[exposure[100:].sum() / 10] * 10, 100], rtol=0.05)
    assert len(Segments.of_values(values, exposure, as_labels=True).labels) == 4901


def costs(rng, spread):
    """Gamma claims of shape 2, whose Poisson rate has a gamma factor of variance `spread`."""
    claims, size = rng.choice([0.2, 1.0, 3.0], SIZE), rng.choice([1.0, 5.0], SIZE)
    risk = rng.gamma(1 / spread, spread, SIZE) if spread else 1
    actual = rng.gamma(2 * rng.poisson(claims * risk), size / 2)
    return actual, claims * size, claims, size**2 * (1.5 * claims + spread * claims**2)


@pytest.mark.parametrize("spread", [0, 0.5])
@pytest.mark.parametrize("imbalance", [1, 1.5])
def test_errors_equal_the_known_ones_even_where_nothing_was_claimed(spread, imbalance):
    rng = np.random.default_rng(0)
    actual, expected, claims, variances = costs(rng, spread)
    weights, codes = rng.integers(1, 4, SIZE).astype(float), np.arange(SIZE) // 3
    assert (np.bincount(codes, actual) == 0).any()
    members, _ = Segments.of_codes(codes, pd.RangeIndex(SIZE // 3))
    errors = Noise(actual, imbalance * expected, claims, weights, Clustering()).errors(members)
    ratios = errors / np.sqrt((weights * variances) @ members)
    assert_allclose(ratios, imbalance, rtol=0.03)  # they are the errors of the expected cost


@pytest.mark.parametrize("are_alike", [False, True])
def test_clusters_add_to_the_errors_only_if_their_rows_are_alike(are_alike):
    """Each cluster has two rows, which are copies of each other or independent."""
    rows = np.arange(SIZE) // 2 if are_alike else np.arange(SIZE)
    actual, expected, claims, variances = (x[rows] for x in costs(np.random.default_rng(0), 0.5))
    clusters = np.arange(SIZE) // 2
    noise = Noise(actual, expected, claims, np.ones(SIZE), Clustering("cluster", clusters))
    for codes, holds_pairs in ((clusters % 2, True), (np.arange(SIZE) % 2, False)):
        members, _ = Segments.of_codes(codes, pd.RangeIndex(2))
        known = (variances @ members) * (2 if are_alike and holds_pairs else 1)
        assert_allclose(noise.errors(members), np.sqrt(known), rtol=0.03)
