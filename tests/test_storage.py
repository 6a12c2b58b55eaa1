import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcal

from .common import GRID, decay, decay_fit, emulated_fit, vector

FIXTURES = Path(__file__).parent / "fixtures"


def answers(boot):
    bands = [boot.band(GRID, part) for part in ("reality", "simulator", "observation")]
    return np.hstack([*map(vector, boot.interval()), boot.fit.predict(GRID), np.ravel(bands)])


def test_round_trip_through_a_new_process(tmp_path):
    boots = [jaxcal.bootstrap(fit, 200) for fit in (emulated_fit(), decay_fit())]
    paths = [tmp_path / "emulated", tmp_path / "function"]
    for path, boot in zip(paths, boots, strict=True):
        jaxcal.save(path, boot)
    script = (
        "import sys, jaxcal; from tests.common import decay\n"
        "for path, f in zip(sys.argv[1:], (None, decay)): jaxcal.save(path, jaxcal.load(path, f))"
    )
    environment = os.environ | {"JAX_ENABLE_X64": "1"}
    subprocess.run(
        [sys.executable, "-c", script, *paths], check=True, env=environment, cwd=FIXTURES.parents[1]
    )
    for path, simulator, boot in zip(paths, (None, decay), boots, strict=True):
        loaded = jaxcal.load(path, simulator)
        np.testing.assert_array_equal(answers(loaded), answers(boot))
        np.testing.assert_array_equal(answers(jaxcal.bootstrap(loaded.fit, 200)), answers(boot))


def test_emulator_and_fit_alone(tmp_path):
    fit, at = emulated_fit(), {"size": 2, "rate": 1}
    jaxcal.save(tmp_path / "a", fit._simulator)
    np.testing.assert_array_equal(jaxcal.load(tmp_path / "a")(GRID, at), fit._simulator(GRID, at))
    jaxcal.save(tmp_path / "a", fit)
    assert jaxcal.load(tmp_path / "a").summary() == fit.summary()


@pytest.mark.parametrize(("name", "simulator"), [("emulated", None), ("function", decay)])
def test_version_1_files_still_open(name, simulator):
    boot = jaxcal.load(FIXTURES / f"v1_{name}.jaxcal", simulator)
    np.testing.assert_allclose(answers(boot), np.loadtxt(FIXTURES / f"v1_{name}.txt"), rtol=1e-7)


def test_version_2_files_still_open():
    boot = jaxcal.load(FIXTURES / "v2_emulated.jaxcal")  # the version-1 result, saved again
    np.testing.assert_allclose(answers(boot), np.loadtxt(FIXTURES / "v1_emulated.txt"), rtol=1e-7)


@pytest.mark.parametrize("version", [1, 2])
def test_saved_emulators_keep_their_cross_validation(version):
    emulator = jaxcal.load(FIXTURES / f"v{version}_emulated.jaxcal").fit._simulator
    checked = emulator.cross_validate()
    expected = np.loadtxt(FIXTURES / "v1_cross_validation.txt")
    np.testing.assert_allclose([checked.predictions, checked.standardised_errors], expected.T, 1e-7)


@pytest.fixture
def saved(tmp_path):
    jaxcal.save(tmp_path / "fit", decay_fit())
    return tmp_path / "fit"


def test_the_simulator_is_checked(saved):
    with pytest.raises(ValueError, match="simulator is missing"):
        jaxcal.load(saved)
    frozen = decay_fit().theta
    with pytest.raises(ValueError, match="not the one that was saved"):
        jaxcal.load(saved, lambda x, theta: decay(x, frozen))


def test_damage_is_never_loaded(saved):
    content = saved.read_bytes()
    middle = content.index(np.asarray(decay_fit()._estimate.theta).tobytes())
    flipped = content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]
    for damaged in (b"", b"text", content[: len(content) // 2], flipped):
        saved.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged, or is not a jaxcal file"):
            jaxcal.load(saved, decay)


def test_newer_format_and_lower_precision_are_refused(saved):
    with jax.enable_x64(False), pytest.raises(ValueError, match="saved in float64"):
        jaxcal.load(saved, decay)
    with zipfile.ZipFile(saved, "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "jaxcal", "version": 99}))
    with pytest.raises(ValueError, match=r"newer jaxcal.*Upgrade"):
        jaxcal.load(saved, decay)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("no space left")

    before = saved.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="no space"):
        jaxcal.save(saved, decay_fit())
    assert [file.read_bytes() for file in saved.parent.iterdir()] == [before]
