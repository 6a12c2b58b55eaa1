import _thread
import functools
import signal
import threading
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import make_smoothing_spline
from scipy.optimize import minimize_scalar

import jaxcal
from jaxcal._bootstrap import quantiles
from jaxcal._bootstrap.replicate import as_fit
from jaxcal._bootstrap.resampled import prepare_scheme
from jaxcal._bootstrap.scheme import Options
from jaxcal._runtime.arrays import key_data
from jaxcal._runtime.stream import SCALE_WORDS, Stream
from jaxcal._runtime.threads import share_out

from ..common import (
    BOUNDS,
    GRID,
    SMOOTHERS,
    X,
    Y,
    decay,
    decay_emulator,
    decay_fit,
    decay_runs,
    emulated_fit,
    name_of,
    scipy_decay,
    scipy_fit,
    slow,
    two_step_fit,
    vector,
    words,
)


def streams(function, count, size):
    return jax.jit(jax.vmap(lambda b: function(Stream(key_data(0), b, size))))(np.arange(count))


def resamples(fit, count, adjusted, resample_design=False):
    plan = prepare_scheme(fit._record, Options(adjusted, resample_design, "iid"))
    return jax.tree.map(np.asarray, streams(plan.resample, count, plan.words))


def scipy_spline(x, y):
    """SciPy's smoothing spline, with its smoothing chosen by jaxcal's documented criterion."""
    sites, site, counts = np.unique(x, return_inverse=True, return_counts=True)
    averaging = (site == np.arange(len(sites))[:, None]) / counts[:, None]

    def score(log_smoothing):
        hat = make_smoothing_spline(sites, averaging, counts, np.exp(log_smoothing))(x)
        left = np.eye(len(x)) - hat
        values = np.linalg.eigvalsh(left)[2:]
        return (len(x) - 2) * np.log(y @ left @ y) - np.log(values).sum() - 2 * np.log(values.sum())

    best = minimize_scalar(score, bounds=(-14, -2), options={"xatol": 1e-8}).x
    return make_smoothing_spline(sites, averaging @ y, counts, np.exp(best))


@pytest.mark.parametrize("resample_design", [False, True])
def test_paper_bootstrap_matches_a_scipy_loop(resample_design):
    fit, inside = two_step_fit(), np.linspace(0.2, 0.8, 5)
    reality = np.asarray(fit.predict(X))
    boot = jaxcal.bootstrap(fit, 8, adjusted=False, resample_design=resample_design)
    discrepancies = boot.map(lambda one: one.predict(inside, "discrepancy"))
    drawn = resamples(fit, 8, False, resample_design)
    for b in range(8):
        rows, y = drawn.rows[b] if resample_design else np.arange(30), drawn.y[b, :, 0]
        pool = Y - reality - np.mean(Y - reality)
        assert (
            np.abs((y - reality[rows])[:, None] - pool).min(axis=1).max() < 1e-9
        )  # the jitter is 1e-11
        theta = scipy_decay(X[rows], y)
        np.testing.assert_allclose(vector(boot.theta)[:, b], theta, rtol=1e-6)
        spline = scipy_spline(X[rows], y - theta[0] * np.exp(-theta[1] * X[rows]))
        seen = (X[rows].min() < inside) & (inside < X[rows].max())  # SciPy extrapolates as a cubic
        np.testing.assert_allclose(discrepancies[b][seen], spline(inside[seen]), atol=1e-7)


def line(x, theta):
    return theta[0] + theta[1] * x


def test_linear_model_gets_students_intervals():
    x, y = X[::3], 1 + 2 * X[::3] + np.random.default_rng(3).normal(0, 0.1, 10)
    boot = jaxcal.bootstrap(jaxcal.calibrate(line, x, y, [(-9, 9)] * 2, discrepancy=None), 40_000)
    exact, t = stats.linregress(x, y), stats.t.ppf(0.975, 8)
    lower, upper = boot.interval()
    np.testing.assert_allclose(
        upper - lower, 2 * t * np.array([exact.intercept_stderr, exact.stderr]), rtol=0.03
    )
    lower, upper = boot.band(x[[4]], "observation")
    np.testing.assert_allclose(upper - lower, 2 * t * boot.fit.noise_sd * 1.1**0.5, rtol=0.1)


@pytest.mark.parametrize("freedom", [1.0, 2.5, 30.0])
def test_noise_scale_follows_chi_square(freedom):
    draws = streams(lambda stream: stream.scale(jnp.array([freedom])), 20_000, SCALE_WORDS)
    assert stats.kstest(freedom / draws[:, 0] ** 2, stats.chi2(freedom).cdf).statistic < 0.015


def test_replicates_do_not_depend_on_batching_or_tracing():
    fit = decay_fit()
    expected = vector(jaxcal.bootstrap(fit, 600, key=5).theta)[:, :20]
    for boot in (
        jaxcal.bootstrap(fit, 20, key=jax.random.key(5), batch_size=7),
        jax.jit(lambda fit, key: jaxcal.bootstrap(fit, 20, key=key))(fit, jax.random.PRNGKey(5)),
    ):
        np.testing.assert_allclose(vector(boot.theta), expected, rtol=1e-10)
    assert not np.allclose(vector(jaxcal.bootstrap(fit, 20, key=6).theta), expected)


def test_bands_are_quantiles_of_the_replicates(monkeypatch):
    boot = jaxcal.bootstrap(decay_fit(), 1000)
    curves = np.asarray(boot.map(lambda one: one.predict(GRID)))
    whole = boot.band(GRID, simultaneous=True)
    monkeypatch.setattr(quantiles, "_MOST_VALUES", 3000)  # three points at a time
    np.testing.assert_allclose(
        boot.band(GRID, level=0.9), np.quantile(curves, [0.05, 0.95], axis=0)
    )
    np.testing.assert_allclose(boot.band(GRID, simultaneous=True), whole)
    held = np.all((whole.lower <= curves) & (curves <= whole.upper), axis=1)
    assert held.mean() == pytest.approx(0.95, abs=0.002)


def test_map_falls_back_to_a_loop():
    boot = jaxcal.bootstrap(decay_fit(), 10)
    np.testing.assert_allclose(boot.map(lambda one: float(one.theta["rate"])), boot.theta["rate"])


def test_two_basins_agree_with_a_full_search():
    def folded(x, theta):
        return theta[0] ** 2 * x + 0.03 * theta[0] * jnp.sin(9 * x)

    y = X + np.random.default_rng(4).normal(0, 0.1, 30)
    fit = jaxcal.calibrate(folded, X, y, [(-2, 2)], discrepancy=None)
    boot = jaxcal.bootstrap(fit, 1000)
    grid = np.linspace(-2, 2, 4001)
    curves = np.asarray(folded(X, grid[None, :, None]))
    losses = np.sum(curves**2, axis=1) - 2 * resamples(fit, 1000, True).y[:, :, 0] @ curves.T
    assert np.mean(np.abs(boot.theta[:, 0] - grid[losses.argmin(axis=1)]) < 2e-3) >= 0.995
    assert "Competing minima" in words(boot.summary())
    assert "Competing minima" in words(fit.summary())


def test_flat_directions_are_spanned_and_named():
    def ridge(x, theta):
        return (theta["a"] - theta["b"]) * x + theta["c"]

    bounds = {"a": (0, 5), "b": (0, 5), "c": (-3, 3), "ignored": (2, 3), "endless": (0, None)}
    y = X + np.random.default_rng(5).normal(0, 0.01, 30)
    boot = jaxcal.bootstrap(jaxcal.calibrate(ridge, X, y, bounds, init={"endless": 1}), 1000)
    expected = [[1, 0, 0, 2, 0], [5, 4, 0, 3, np.inf]]
    np.testing.assert_allclose([list(end.values()) for end in boot.interval()], expected, atol=0.03)
    assert "Unidentified: a, b, ignored, endless." in words(boot.summary())


@pytest.mark.parametrize("adjusted", [True, False])
@pytest.mark.slow
def test_resampled_design_may_lack_a_level(adjusted):
    x = {"t": np.repeat(X[::2], 2), "kind": ["rare"] + ["common"] * 29}
    fit = jaxcal.calibrate(lambda x, theta: decay(x["t"], theta), x, Y, BOUNDS)
    boot = jaxcal.bootstrap(fit, 200, adjusted=adjusted, resample_design=True)
    lower, upper = boot.band(x)
    assert np.all(boot.converged)
    assert np.all((lower < upper) & (upper - lower < 2))


@pytest.mark.filterwarnings("ignore:The emulator is additive")
@pytest.mark.parametrize("model", [SMOOTHERS[0], slow(SMOOTHERS[1])], ids=name_of)
def test_emulator_error_is_carried(model):
    emulator = jaxcal.emulate(*decay_runs(), model=model)
    boot = jaxcal.bootstrap(jaxcal.calibrate(emulator, X, Y), 400)
    lower, upper = map(vector, boot.interval())
    assert np.all((lower < scipy_decay()) & (scipy_decay() < upper))
    known = jaxcal.bootstrap(decay_fit(), 400)
    assert np.all(vector(boot.theta).std(axis=1) > 1.2 * vector(known.theta).std(axis=1))


@pytest.mark.slow
def test_paper_bootstrap_refits_the_emulator_on_resampled_runs():
    fit = emulated_fit()
    boot = jaxcal.bootstrap(fit, 6, adjusted=False, resample_design=True)
    drawn, call = resamples(fit, 6, False, True), jax.jit(lambda model, theta: model(theta))
    for b in range(6):
        one, rows = jax.tree.map(itemgetter(b), boot._record.replicates), drawn.rows[b]
        evaluate = functools.partial(call, as_fit(fit._record, boot._record.family, one).model)
        assert (
            np.abs(evaluate(np.array([2, 1.5])) - fit._record.model(jnp.array([2, 1.5]))).max()
            > 1e-4
        )
        expected = scipy_fit(lambda t: (evaluate(t)[rows] - drawn.y[b])[:, 0], [2, 1.5])  # noqa: B023
        np.testing.assert_allclose(vector(boot.theta)[:, b], expected, rtol=1e-5)


@pytest.mark.slow
def test_summary_says_whether_to_add_runs_or_measurements():
    emulator, noise = decay_emulator(), np.random.default_rng(6).normal(size=30)
    for sd, advice in ((1e-4, "More simulator runs would"), (0.3, "More measurements would")):
        fit = jaxcal.calibrate(emulator, X, 2 * np.exp(-1.5 * X) + sd * noise)
        assert advice in words(jaxcal.bootstrap(fit, 200).summary())


def test_summary_forms():
    fit = jaxcal.calibrate(decay, X, Y, {"size": (0, 5), "rate": (0.1, 1)})
    boot = jaxcal.bootstrap(fit, 500)
    summary = boot.summary()
    assert "rate is on its upper bound" in words(summary)
    assert "p-value = 0.001" in words(summary)
    assert summary.to_frame().loc["size", "lower"] == boot.interval().lower["size"]
    assert "<td>size</td>" in summary._repr_html_()


def test_progress_bar(capsys):
    jaxcal.bootstrap(decay_fit(), 600, progress=True)
    assert "600/600" in capsys.readouterr().err


def test_ctrl_c_stops_within_a_batch(request):
    # A shell's background job starts with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    done, never = [], threading.Event()

    def work(task):
        done.append(task)
        if task == 4:
            _thread.interrupt_main()
        never.wait(0.02)

    with pytest.raises(KeyboardInterrupt):
        share_out(work, list(range(1000)), threads=2)
    assert len(done) < 20
