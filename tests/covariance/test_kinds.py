"""Every kind of covariance, against its dense definition."""

import numpy as np
import pytest
import scipy.linalg

from support.dense import assert_close, dense_operator, gather
from support.kinds import KINDS
from support.quadratic import DenseStudy


@pytest.mark.parametrize("name", KINDS)
def test_interface(comm, name):
    study = DenseStudy(comm, control=name)
    covariance, kind = study.prior.control_covariance, study.control
    space, M, C = kind.space, kind.mass, kind.covariance
    assert_close(dense_operator(space, space.mass), M)
    assert_close(dense_operator(space, space.mass_solve), np.linalg.inv(M))
    assert_close(dense_operator(space, covariance.apply), C)
    assert_close(dense_operator(space, covariance.apply_precision), np.linalg.inv(C))
    L = dense_operator(space, covariance.factor)
    assert_close(L @ L.T, C)
    assert covariance.trace() == pytest.approx(np.trace(M @ C))

    shift = np.array(0.02)
    first = dense_operator(space, lambda w: covariance.shifted_factor(shift, w, 0 * w))
    second = dense_operator(space, lambda w: covariance.shifted_factor(shift, 0 * w, w))
    assert_close(first @ first.T + second @ second.T, np.linalg.inv(M / shift + np.linalg.inv(C)))

    unit = M @ (C / np.atleast_1d(kind.alpha)[kind.component, None]) @ M
    values = np.sqrt(scipy.linalg.eigvalsh(unit, M))[::-1]
    modes = covariance.modes(0.15)
    vectors = gather(space, modes.vectors.array)
    assert modes.values == pytest.approx(values[values >= 0.15])
    assert_close(vectors.T @ M @ vectors, np.eye(len(modes)))
    assert_close(unit @ vectors, M @ vectors * modes.values**2)
    assert np.array_equal(modes.components, kind.component[np.abs(vectors).argmax(axis=0)])
