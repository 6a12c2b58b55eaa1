"""The filter of a series, row by row and by halves, beside the dense covariance."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxcal._noise.ornstein_uhlenbeck import Correlation, kalman_filter
from jaxcal._runtime import recurrence


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_whitening_and_colouring_are_the_cholesky_factors(platform, monkeypatch):
    monkeypatch.setattr(recurrence, "device_of", lambda _: SimpleNamespace(platform=platform))

    @jax.jit
    def both(gaps, correlation, measured):
        kalman = kalman_filter(gaps, correlation, measured[:, None])
        return kalman.colour(np.eye(11)), kalman.whiten(np.eye(11))

    generator = np.random.default_rng(0)
    for rate, white in [(0.3, 0.2), (1e-4, 1e-3), (50, 0.9), (1, 0)]:
        times, measured = np.cumsum(generator.exponential(size=11)), generator.random(11) < 0.8
        arguments = np.diff(times, prepend=-np.inf), Correlation(*np.array([[rate], [white]]))
        factor, inverse = (np.asarray(m)[measured][:, measured] for m in both(*arguments, measured))
        apart = np.abs(times[measured] - times[measured, None])
        lower = np.linalg.cholesky((1 - white) * np.exp(-rate * apart) + white * np.eye(len(apart)))
        np.testing.assert_allclose(factor, lower, atol=1e-11)
        np.testing.assert_allclose(inverse @ lower, np.eye(len(lower)), atol=1e-10)
    assert ("scan" in str(both.trace(*arguments, measured).jaxpr)) == (platform == "cpu")
