"""Several experiments in one table: a tank whose level is measured, and a pipe whose flow is."""

import functools
import sys
import warnings

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.figure import Figure

import jaxcal

from ..common import scipy_fit, slow

matplotlib.use("agg")
X = {
    "t": np.r_[np.linspace(0, 2, 12), np.linspace(0.1, 1, 8)],
    "rig": np.repeat(["tank", "pipe"], [12, 8]),
}
IS_TANK = X["rig"] == "tank"
BOUNDS = {"k": (0.5, 3)}
OPTIONS = {"nan_policy": "omit", "discrepancy": None, "starts": 2}
CALLS = []


def rigs(x, theta, xp=jnp):
    is_tank = np.char.startswith(x["rig"], "tank")
    size = np.where(x["rig"] == "tank, tall", 2, 1)
    return {
        "level": xp.where(is_tank, size * xp.exp(-theta["k"] * x["t"]), np.nan),
        "flow": xp.where(is_tank, np.nan, theta["k"] * x["t"]),
    }


def numpy_rigs(x, theta):
    CALLS.append(theta)
    return rigs(x, theta, np)


def table(k, x=X):
    return np.column_stack(list(rigs(x, {"k": k}, np).values()))


TABLE = table(1.5) + np.random.default_rng(0).normal(0, 0.01, (20, 2))
Y = dict(zip(("level", "flow"), TABLE.T, strict=True))
(BEST,) = scipy_fit(lambda k: np.nan_to_num(table(k[0]) - TABLE).ravel(), [1.0])


@functools.cache
def traced_boot():
    return jaxcal.bootstrap(jaxcal.calibrate(rigs, X, Y, BOUNDS, **OPTIONS), 100)


def test_cells_that_were_not_measured_may_be_nan_and_stay_so():
    boot = traced_boot()
    assert boot.fit.converged and boot.fit.theta["k"] == pytest.approx(BEST, rel=1e-7)
    np.testing.assert_allclose(boot.fit.predict(X), table(BEST), rtol=1e-6)
    for simultaneous in (False, True):
        lower, upper = boot.band(X, simultaneous=simultaneous)
        np.testing.assert_array_equal(lower <= upper, np.isfinite(TABLE))


def test_a_nan_where_y_was_measured_is_still_refused():
    y = Y | {"flow": np.where(np.arange(20) == 3, 1.0, Y["flow"])}
    with pytest.raises(ValueError, match=r"NaN or infinite everywhere.* row 3 "):
        jaxcal.calibrate(rigs, X, y, BOUNDS, **OPTIONS)


def test_a_new_experiment_needs_only_the_simulator():
    fit, new = traced_boot().fit, {"t": [0.5, 3.0], "rig": ["tank, tall", "pipe"]}
    expected = [[2 * np.exp(-0.5 * BEST), np.nan], [np.nan, 3 * BEST]]
    np.testing.assert_allclose(fit.predict(new, "simulator"), expected, rtol=1e-6)
    np.testing.assert_array_equal(
        np.isnan(traced_boot().forecast(rigs, new).interval().lower["flow"]), [True, False]
    )
    with pytest.raises(ValueError, match=r'unseen factor level.*part="simulator"'):
        fit.predict(new)


@pytest.mark.slow
def test_gaps_under_jit_and_in_cross_validation():
    found = jax.jit(lambda y: jaxcal.calibrate(rigs, X, y, BOUNDS, **OPTIONS).theta["k"])(Y)
    assert found == pytest.approx(BEST, rel=1e-7)
    predictions = traced_boot().fit.cross_validate().predictions
    np.testing.assert_array_equal(np.isnan(predictions), np.isnan(TABLE))


@pytest.mark.parametrize("with_bands", [False, slow(True)])
def test_a_journal_keeps_calls_with_gaps(tmp_path, with_bands):
    for _ in range(2):
        CALLS.clear()
        box = jaxcal.black_box(numpy_rigs, journal=tmp_path / "calls.db")
        fit = jaxcal.calibrate(box, X, Y, BOUNDS, budget=40, **OPTIONS)
    assert len(CALLS) <= 2
    np.testing.assert_allclose(fit.predict(X), table(BEST), rtol=1e-4)
    if with_bands:
        boot = jaxcal.bootstrap(fit, 100, budget=25)
        for label in ("tank", "tank, tall", "tank, wide"):
            x = X | {"rig": np.where(IS_TANK, label, "pipe")}
            exact = np.quantile(
                [table(k, x) for k in np.asarray(boot.theta["k"])], [0.025, 0.975], 0
            )
            np.testing.assert_allclose(boot.band(x, "simulator"), exact, atol=1e-5)


def test_a_program_prints_only_the_columns_of_its_experiment(tmp_path):
    (script := tmp_path / "rig.py").write_text(
        "import csv, math, sys\n"
        "k, rig = float(sys.argv[1]), sys.argv[2]\n"
        "print('level' if rig == 'tank' else 'flow')\n"
        "for row in csv.DictReader(open('inputs.csv')):\n"
        "    t = float(row['t'])\n"
        "    print(math.exp(-k * t) if rig == 'tank' else k * t)\n"
    )
    model = jaxcal.program([sys.executable, "-S", script, "{{k}}", "{{rig}}"])
    fit = jaxcal.calibrate(model, X, Y, BOUNDS, budget=40, **OPTIONS)
    assert fit.theta["k"] == pytest.approx(BEST, rel=1e-4)
    new = {"t": np.array([0.5, 0.7]), "rig": np.array(["pipe", "tank"])}
    np.testing.assert_allclose(fit.predict(new), table(BEST, new), rtol=1e-4)


def test_each_output_is_drawn_where_it_was_measured_with_a_strip_for_its_thin_band():
    panels = jaxcal.plot.fit(boot := traced_boot())
    titles = [(panel.get_ylabel(), panel.get_title()) for panel in panels]
    assert titles == [("level", "rig = tank"), ("flow", "rig = pipe")]
    strips = panels[0].figure.axes[2:]
    for k, rows in enumerate((IS_TANK, ~IS_TANK)):
        np.testing.assert_allclose(panels[k].lines[0].get_ydata(), TABLE[rows, k], atol=1e-8)
        assert np.ptp(panels[k].lines[-1].get_xdata()) == np.ptp(X["t"][rows])
        misses = (TABLE - table(BEST))[rows, k]
        np.testing.assert_allclose(strips[k].lines[0].get_ydata(), misses, atol=1e-6)
    assert len(jaxcal.plot.fit(boot.fit)[0].figure.axes) == 2
    assert jaxcal.plot.fit(boot, ax=Figure().subplots()).get_ylabel() == "level"


def test_names_are_drawn_in_an_installed_font_that_has_them(tmp_path, monkeypatch):
    builder, pen = FontBuilder(1000, isTTF=True), TTGlyphPen(None)
    glyphs = dict.fromkeys([".notdef", "own"], pen.glyph())
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap({0x20BB7: "own"})  # a rare character, which few fonts have
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "One Character", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(tmp_path / "own.ttf")
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(tmp_path / "own.ttf")])
    monkeypatch.setattr(font_manager.fontManager, "ttflist", [*font_manager.fontManager.ttflist])
    panel = Figure().subplots()
    panel.figure.suptitle("\U00020bb7 (m)")
    jaxcal.plot.fit(traced_boot().fit, ax=panel)
    with warnings.catch_warnings(action="error"):  # matplotlib warns of each missing character
        panel.figure.savefig(tmp_path / "fit.png")


@pytest.mark.slow
def test_the_output_with_too_few_rows_for_a_discrepancy_is_named():
    def both(x, theta):
        return {"level": theta[0] * x, "flow": theta[0] + x}

    x = np.linspace(0, 1, 20)
    level, flow = np.random.default_rng(0).normal([2 * x, 2 + x], 0.05)
    y = {"level": level, "flow": np.where(np.arange(20) % 7, np.nan, flow)}
    with pytest.warns(jaxcal.CalibrationWarning, match="The 3 measured rows of output 'flow'"):
        jaxcal.calibrate(both, x, y, [(0, 5)], nan_policy="omit")
