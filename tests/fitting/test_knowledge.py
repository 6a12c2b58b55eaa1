"""Priors, known noise, variance functions and robust losses, against closed forms and SciPy."""

import argparse
import functools
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares, minimize

import jaxcal
from jaxcal import CalibrationWarning
from jaxcal._cli import main
from jaxcal._cli.knowledge import _matrix
from jaxcal._noise.robust import _robust_sd

from ..common import BOUNDS, GRID, X, Y, decay, decay_emulator, slow, vector, words

DESIGN = np.column_stack([np.ones(30), X])
LINE = {"a": (-20.0, 20.0), "b": (-20.0, 20.0)}
SD = 0.1 + 0.2 * X
COVARIANCE = np.outer(SD, SD) * 0.7 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
NORMAL = np.random.default_rng(1).normal(size=30)
CLEAN = 2 * np.exp(-1.5 * X) + 0.05 * NORMAL
SPOILED = CLEAN + 3.0 * np.isin(np.arange(30), [4, 21])
COUNTS = np.random.default_rng(2).poisson(4.5 * np.exp(-1.2 * X)).astype(float)
PRIOR = {"rate": (1.3, 0.1)}


def line(x, theta):
    return theta["a"] + theta["b"] * x


def log_normal(theta):
    return jnp.log(theta["rate"] / 1.3) / 0.1


def plain(*arguments, **options):
    return jaxcal.calibrate(*arguments, discrepancy=None, **options)


def posterior(design, y, covariance, root=None, centre=None):
    """The mean and covariance for a linear simulator with the prior ‖root θ − centre‖²."""
    weighted = np.linalg.solve(covariance, design)
    precision, pull = design.T @ weighted, weighted.T @ y
    if root is not None:
        precision, pull = precision + root.T @ root, pull + root.T @ centre
    return np.linalg.solve(precision, pull), np.linalg.inv(precision)


def check_against(fit, mean, covariance):
    np.testing.assert_allclose([*fit.theta.values()], mean, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance(), covariance, rtol=1e-4)
    replicates = np.array([*jaxcal.bootstrap(fit, 4000).theta.values()])
    np.testing.assert_allclose(replicates.std(axis=1), np.sqrt(np.diag(covariance)), rtol=0.05)


KNOWN = {
    "levels": ({"sigma": SD, "absolute_sigma": True}, np.diag(SD**2)),
    "covariance": ({"noise_covariance": COVARIANCE}, COVARIANCE),
}


@pytest.mark.parametrize(
    ("kind", "has_prior"),
    [slow("levels", False), ("levels", True), slow("covariance", False), ("covariance", True)],
)
def test_a_linear_problem_matches_the_closed_form(kind, has_prior):
    options, covariance = KNOWN[kind]
    y = DESIGN @ [1, 2] + np.linalg.cholesky(covariance) @ NORMAL
    fit = plain(line, X, y, LINE, prior={"b": (1.9, 0.15)} if has_prior else None, **options)
    rows = (np.array([[0, 1 / 0.15]]), [1.9 / 0.15]) if has_prior else ()
    mean, expected = posterior(DESIGN, y, covariance, *rows)
    check_against(fit, mean, expected)
    left = y - DESIGN @ mean
    text = words(fit.summary())
    assert f"χ² = {left @ np.linalg.solve(covariance, left):.4g}" in text
    assert not has_prior or f"{expected[1, 1] / 0.15**2:.0%} for b" in text
    if kind == "covariance":  # a fold is fitted with the covariance of the rest alone
        rest = np.arange(3, 30)
        without = posterior(DESIGN[rest], y[rest], covariance[np.ix_(rest, rest)], *rows)[0]
        predicted = fit.cross_validate().predictions[:3]
        np.testing.assert_allclose(predicted, DESIGN[:3] @ without, atol=1e-3)


@pytest.mark.slow
def test_weights_keep_their_loss_beside_a_covariance_with_gaps():
    y, kept = DESIGN @ [1, 2] + np.linalg.cholesky(COVARIANCE) @ NORMAL, np.arange(30) % 7 > 0
    options = {"noise_covariance": COVARIANCE, "nan_policy": "omit"}
    covariance, gappy = COVARIANCE[np.ix_(kept, kept)], np.where(kept, y, np.nan)
    check_against(
        plain(line, X, gappy, LINE, **options), *posterior(DESIGN[kept], y[kept], covariance)
    )
    solve = np.linalg.pinv(DESIGN[kept])
    fit = plain(line, X, gappy, LINE, weights=1.0, **options)
    check_against(fit, solve @ y[kept], solve @ covariance @ solve.T)


@pytest.mark.slow
def test_a_discrepancy_is_found_beside_a_known_covariance():
    covariance = COVARIANCE / 25
    truth = 2 * np.exp(-1.5 * X) + 0.2 * np.sin(7 * X)
    y = truth + np.linalg.cholesky(covariance) @ NORMAL
    fit = jaxcal.calibrate(decay, X, y, BOUNDS, noise_covariance=covariance)
    lower, upper = jaxcal.bootstrap(fit, 500).band(X, simultaneous=True)
    assert np.sqrt(np.mean((fit.predict(X) - truth) ** 2)) < 0.05
    assert np.all((lower < truth) & (truth < upper))


@pytest.mark.slow
def test_as_many_parameters_as_rows():
    x, y = np.array([0.0, 1.0]), np.array([1.0, 3.5])
    fit = plain(line, x, y, LINE, sigma=0.5, absolute_sigma=True)
    check_against(fit, *posterior(np.column_stack([x**0, x]), y, 0.25 * np.eye(2)))


@pytest.mark.parametrize(("size", "rows"), [(12, 8), slow(300, 120)])
@pytest.mark.slow
def test_a_smooth_field_with_more_parameters_than_rows(size, rows):
    rng, places = np.random.default_rng(0), np.linspace(0, 1, size)
    design = np.exp(-(((np.linspace(0, 1, rows)[:, None] - places) / 0.1) ** 2)) / size**0.5
    root = np.vstack([np.eye(size)[:1], np.diff(np.eye(size), axis=0) / 0.1])
    y = design @ np.linalg.solve(root, rng.normal(size=size)) + rng.normal(0, 0.05, rows)
    fit = plain(
        lambda x, theta: design @ theta["field"],
        None,
        y,
        {"field": (np.full(size, -30.0), 30.0)},
        prior=lambda theta: [theta["field"][0], jnp.diff(theta["field"]) / 0.1],
        sigma=0.05,
        absolute_sigma=True,
    )
    mean, covariance = posterior(design, y, 0.05**2 * np.eye(rows), root, np.zeros(size))
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(fit.theta["field"], mean, atol=1e-4 * errors.min())
    np.testing.assert_allclose(fit.standard_errors()["field"], errors, rtol=1e-3)
    replicates = jaxcal.bootstrap(fit, 1000).theta["field"]
    assert abs(np.mean(replicates.std(axis=0) / errors) - 1) < 0.05


@functools.cache
def with_prior():
    return plain(decay, X, CLEAN, BOUNDS, prior=log_normal)


def test_a_prior_is_weighed_by_the_estimated_noise_level():
    fit = with_prior()

    def residuals(t):
        return np.append(
            (t[0] * np.exp(-t[1] * X) - CLEAN) / fit.noise_sd, np.log(t[1] / 1.3) / 0.1
        )

    found = least_squares(residuals, [2, 1.5], "3-point", xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose(vector(fit.theta), found.x, rtol=1e-6)
    leverage = np.sum(np.linalg.qr(found.jac)[0][:30] ** 2)
    np.testing.assert_allclose(np.sum(found.fun[:30] ** 2), 30 - leverage, rtol=1e-5)


def test_a_function_for_a_prior_is_passed_again_to_load(tmp_path):
    jaxcal.save(tmp_path / "fit", fit := with_prior())
    lacking = jaxcal.load(tmp_path / "fit", decay)
    assert lacking.theta == fit.theta
    with pytest.raises(ValueError, match=r"prior=\.\.\."):
        lacking.standard_errors()
    with pytest.raises(ValueError, match="other residuals"):
        jaxcal.load(tmp_path / "fit", decay, prior=lambda theta: theta["rate"])
    for again in (
        jaxcal.load(tmp_path / "fit", decay, prior=log_normal),
        pickle.loads(pickle.dumps(fit)),
    ):
        np.testing.assert_allclose(again.covariance(), fit.covariance(), rtol=1e-9)


def test_counts_give_poissons_maximum_likelihood():
    def deviance(t):
        return np.sum(t[0] * np.exp(-t[1] * X) - COUNTS * (np.log(t[0]) - t[1] * X))

    best = minimize(deviance, [4, 1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13})
    fit = plain(decay, X, COUNTS, {"size": (0.0, 20.0), "rate": (0.1, 6.0)}, sigma=np.sqrt)
    assert fit.converged and not fit.summary().diagnostics[1:]
    np.testing.assert_allclose(vector(fit.theta), best.x, rtol=1e-6)


@pytest.mark.parametrize(("loss", "tuning"), [("huber", 1.345), slow("cauchy", 2.385)])
def test_a_robust_fit_is_scipys_at_the_same_scale(loss, tuning):
    fit = plain(decay, X, SPOILED, BOUNDS, loss=loss)
    tight = {"f_scale": tuning * float(fit.noise_sd), "xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    found = least_squares(
        lambda t: t[0] * np.exp(-t[1] * X) - SPOILED, [2, 1.5], loss=loss, **tight
    )
    np.testing.assert_allclose(vector(fit.theta), found.x, rtol=1e-6)
    np.testing.assert_allclose(fit.loss, np.mean(found.fun**2), rtol=1e-5)
    np.testing.assert_allclose(
        fit.noise_sd, plain(decay, X, CLEAN, BOUNDS, loss=loss).noise_sd, 0.15
    )


@pytest.mark.parametrize("share", [0, 0.05])
def test_the_robust_scale_is_the_sd_of_the_other_rows(share):
    rng = np.random.default_rng(0)
    errors = rng.normal(0, 2, (50_000, 1)) + 40 * (rng.random((50_000, 1)) < share)
    np.testing.assert_allclose(jax.jit(_robust_sd)(errors, np.isfinite(errors), 0), 2, rtol=0.02)


def test_outliers_pull_neither_the_discrepancy_nor_the_noise():
    fit = jaxcal.calibrate(decay, X, Y + SPOILED - CLEAN, BOUNDS, loss="huber")
    truth = 2 * np.exp(-1.5 * GRID) + 0.2 * np.sin(7 * GRID)
    assert np.abs(fit.predict(GRID) - truth).max() < 0.1 and fit.noise_sd < 0.075
    assert "Down-weighted as outliers: rows 4, 21 " in words(fit.summary())


ITERATED = {
    "prior": (CLEAN, {"prior": PRIOR}),
    "proportional": (CLEAN, {"sigma": jnp.abs}),
    "huber": (SPOILED, {"loss": "huber"}),
    "covariance": (CLEAN, {"noise_covariance": COVARIANCE / 16}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The residuals")
@pytest.mark.parametrize("name", ITERATED)
def test_derivatives_follow_the_weights_to_their_fixed_point(name):
    y, options = ITERATED[name]

    def rate(y):
        return plain(decay, X, y, BOUNDS, starts=2, **options).theta["rate"]

    step = 1e-4 * np.cos(np.arange(30.0))
    expected = (rate(y + step) - rate(y - step)) / 2
    np.testing.assert_allclose(jax.grad(rate)(y) @ step, expected, rtol=2e-3)


@pytest.mark.slow
def test_the_derivative_in_the_priors_mean():
    y = DESIGN @ [1, 2] + SD * NORMAL

    def slope(mean):
        return plain(line, X, y, LINE, prior={"b": (mean, 0.15)}, **KNOWN["levels"][0]).theta["b"]

    covariance = posterior(DESIGN, y, np.diag(SD**2), np.array([[0, 1 / 0.15]]), [0])[1]
    np.testing.assert_allclose(jax.jit(jax.grad(slope))(1.9), covariance[1, 1] / 0.15**2, 1e-6)


@pytest.mark.filterwarnings("ignore:The residuals")
@pytest.mark.parametrize("name", ["huber", slow("prior"), slow("proportional"), slow("covariance")])
def test_a_budget_gives_the_same_fit(name):
    (y, options), calls = ITERATED[name], []

    def counted(x, theta):
        calls.append(theta)
        return theta["size"] * np.exp(-theta["rate"] * x)

    fit = plain(jaxcal.black_box(counted), X, y, BOUNDS, budget=100, **options)
    exact = plain(decay, X, y, BOUNDS, **options)
    errors = vector(exact.standard_errors())
    assert fit.converged and len(calls) <= 100
    assert np.all(np.abs(vector(fit.theta) - vector(exact.theta)) < 0.05 * errors)
    replicates = vector(jaxcal.bootstrap(fit, 2000, budget=50).theta)
    np.testing.assert_allclose(replicates.std(axis=1), errors, rtol=0.1)


@pytest.mark.slow
def test_an_emulator_takes_a_prior():
    options = {"prior": {"rate": (1.45, 0.03)}, "sigma": 0.05, "absolute_sigma": True}
    exact, fit = (plain(one, X, CLEAN, BOUNDS, **options) for one in (decay, decay_emulator()))
    errors = vector(fit.standard_errors())
    assert np.all(np.abs(vector(fit.theta) - vector(exact.theta)) < 2 * errors)
    without = plain(decay_emulator(), X, CLEAN, BOUNDS, sigma=0.05, absolute_sigma=True)
    assert exact.standard_errors()["rate"] < errors[1] < without.standard_errors()["rate"]
    np.testing.assert_allclose(vector(jaxcal.bootstrap(fit).theta).std(axis=1), errors, rtol=0.1)


def test_conflicts_are_named():
    with pytest.warns(CalibrationWarning, match="contradict the prior for b"):
        plain(
            line,
            X,
            DESIGN @ [1, 2] + SD * NORMAL,
            LINE,
            prior={"b": (4, 0.15)},
            **KNOWN["levels"][0],
        )
    for factor, side in (3, "larger"), (0.3, "smaller"):
        y = DESIGN @ [1, 2] + factor * SD * NORMAL
        with pytest.warns(CalibrationWarning, match=f"residuals are {side} than sigma states"):
            plain(line, X, y, LINE, prior={"b": (2, 5)}, **KNOWN["levels"][0])
    for sigma, is_named in (0.05, False), (1.0, True), ({"y": 1.0}, True):
        summary = plain(decay, X, CLEAN, BOUNDS, sigma=sigma).summary()
        assert ("absolute_sigma=True" in words(summary)) == is_named


def test_weights_from_the_data_are_recognised():
    counts, bounds = (
        np.random.default_rng(0).poisson(40 * np.exp(-3 * X)),
        BOUNDS | {"size": (0, 99)},
    )
    with pytest.warns(CalibrationWarning, match=r"taken from y itself.*sigma=jnp\.sqrt"):
        plain(decay, X, counts, bounds, sigma=np.sqrt(np.maximum(counts, 1)))
    plain(decay, X, counts, bounds, sigma=np.sqrt(40 * np.exp(-3 * X)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"absolute_sigma": True}, "absolute_sigma.*Give sigma"),
        ({"absolute_sigma": True, "sigma": 1, "time": X}, "absolute_sigma.*time"),
        ({"noise_covariance": COVARIANCE, "sigma": 1}, "noise_covariance and sigma"),
        ({"noise_covariance": COVARIANCE, "groups": X > 0.5}, "noise_covariance and groups"),
        ({"noise_covariance": COVARIANCE, "loss": "huber"}, "loss.*noise_covariance"),
        ({"noise_covariance": np.ones((30, 30))}, "not positive definite"),
        ({"noise_covariance": np.linalg.cholesky(COVARIANCE)}, "not symmetric"),
        ({"noise_covariance": SD}, r"\(30, 30\) matrix"),
        ({"loss": "hubber"}, "Did you mean 'huber'"),
        ({"sigma": lambda mean: mean[:2]}, "sigma returned shape"),
        ({"sigma": lambda mean: np.sqrt(mean)}, "cannot trace sigma"),
        ({"prior": {"speed": (1, 1)}}, "prior names 'speed'"),
        ({"prior": {"rate": (1, 0)}}, "positive, finite sd"),
        ({"prior": {"rate": 1.0}}, r"pair \(mean, sd\)"),
        ({"prior": {"rate": ([1, 2], 1)}}, "has shapes"),
        ({"prior": lambda theta: theta["speed"]}, "prior asked for 'speed'"),
        ({"prior": lambda theta: np.log(theta["rate"])}, "cannot trace prior"),
        ({"prior": [1, 2]}, "prior must be a dict"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        plain(decay, X, CLEAN, BOUNDS, **options)


def test_refusals_of_size_and_of_resampling():
    with pytest.raises(ValueError, match="limited to 3,000"):
        plain(decay, np.zeros(4000), np.zeros(4000), BOUNDS, noise_covariance=1.0)
    y = DESIGN @ [1, 2] + np.linalg.cholesky(COVARIANCE) @ NORMAL
    fit = plain(line, X, y, LINE, prior={"b": (1.9, 0.15)}, noise_covariance=COVARIANCE)
    for options in {"noise": "wild"}, {"resample_design": True}:
        with pytest.raises(ValueError, match=f"{next(iter(options))}.*noise_covariance"):
            jaxcal.bootstrap(fit, **options)


def test_the_next_measurement_goes_where_the_prior_says_nothing():
    y, options = DESIGN @ [1, 2] + SD * NORMAL, KNOWN["levels"][0]
    # With the intercept known, x = 0 tells nothing. With the slope known, it is the least noisy.
    for prior, row in ({"a": (1, 0.001)}, 1), ({"b": (2, 0.001)}, 0):
        fit = plain(line, X, y, LINE, prior=prior, **options)
        assert jaxcal.next_measurements(fit, np.array([0.0, 0.5]), 1) == [row]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text("def f(x, t): return t['a'] + t['b'] * x['x']")

    def run(y, *flags):
        pd.DataFrame({"x": X, "y": y}).to_csv("field.csv", index=False)
        given = "field.csv --simulator model.py:f --response y --discrepancy none --replicates 200"
        bounds = "--bound a=-20:20 --bound b=-20:20 --json"
        assert main(["calibrate", *given.split(), *bounds.split(), *flags]) == 0
        result = json.loads(capsys.readouterr().out)
        return [row["estimate"] for row in result["theta"].values()], " ".join(
            result["diagnostics"]
        )

    return run


@pytest.mark.slow
def test_the_command_takes_a_prior_and_a_covariance(command):
    y = DESIGN @ [1, 2] + np.linalg.cholesky(COVARIANCE) @ NORMAL
    mean = posterior(DESIGN, y, COVARIANCE, np.array([[0, 1 / 0.15]]), [1.9 / 0.15])[0]
    plainly, like_r = {"index": False, "header": False}, {"sep": ";", "decimal": ","}
    for style in plainly, {"index": False}, like_r:
        pd.DataFrame(COVARIANCE).to_csv("noise.csv", **style)
        theta, _ = command(y, "--prior", "b=1.9:0.15", "--noise-covariance", "noise.csv")
        np.testing.assert_allclose(theta, mean, rtol=1e-6)


@pytest.mark.slow
def test_the_command_advises_flags_that_it_has(command):
    y = DESIGN @ [1, 2] + SPOILED - CLEAN + 0.05 * NORMAL
    advice = command(y, "--sigma", "y=9", "--init", "a=1", "--starts", "3")[1]
    assert all(flag in advice for flag in ("--loss huber", "--nan-policy omit", "--absolute-sigma"))
    theta, advice = command(y, "--loss", "cauchy", "--variance", "counts")
    np.testing.assert_allclose(theta, [1, 2], atol=0.05)
    assert "Down-weighted" in advice


def test_a_spreadsheets_error_in_a_covariance_is_no_comment(tmp_path):
    options = argparse.Namespace(encoding=None, sheet=None, decimal=None)
    (path := tmp_path / "noise.csv").write_text("# volts\na,b,c\n4,2,1\n2,4,2\n1,2,4\n")
    assert _matrix(str(path), options).tolist() == [[4, 2, 1], [2, 4, 2], [1, 2, 4]]
    path.write_text("a,b,c\n#N/A,2,1\n2,4,2\n1,2,4\n")
    with pytest.raises(ValueError, match="square table of numbers"):
        _matrix(str(path), options)
