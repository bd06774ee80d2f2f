"""A curve with no observations is `NO_DATA`, however it is given."""

import numpy as np
import pytest
from common import line

import lsqx
from lsqx import Status


@pytest.mark.parametrize(
    "empty", [[], (), np.zeros(0), np.zeros(0, int), np.zeros((3, 0), np.float32), [[], []]], ids=repr
)
@pytest.mark.parametrize("options", [{}, {"sigma": []}, {"where": np.zeros(0, bool)}, {"weights": 2}], ids=str)
def test_no_observations(empty, options):
    design = np.zeros((0, 2))
    fits = [
        lsqx.fit(line, [], empty, [1, 1], **options),
        lsqx.fit(lsqx.models.exponential, [], empty, **options),
        lsqx.fit(lsqx.bases.Polynomial(1), [], empty, **options),
        lsqx.lstsq(design, empty, **options),
        lsqx.NormalEquations(2).add(design, empty, **options).solve(),
        lsqx.NormalEquations(2).add(design, empty, columns=design.astype(int), **options).solve(),
    ]
    for fit in fits:
        assert fit.params.shape == (*np.shape(empty)[:-1], 2)
        assert np.all(fit.status == Status.NO_DATA)
        assert np.all(fit.n_obs == 0)
        assert np.isnan(fit.params).all()


def test_a_mismatch_is_still_a_mistake():
    with pytest.raises(ValueError, match="x has shape"):
        lsqx.fit(line, [1, 2, 3], [], [1, 1])
