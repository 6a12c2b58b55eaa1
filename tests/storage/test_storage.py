import io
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

from ..common import GRID, decay, decay_emulator, decay_fit, emulated_fit, vector

FIXTURES = Path(__file__).parents[1] / "fixtures"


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
    jaxcal.save(tmp_path / "a", decay_emulator())
    np.testing.assert_array_equal(jaxcal.load(tmp_path / "a")(GRID, at), decay_emulator()(GRID, at))
    jaxcal.save(tmp_path / "a", fit)
    assert jaxcal.load(tmp_path / "a").summary() == fit.summary()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *((f"v{version}_emulated", "v1_emulated") for version in (1, 2, 3)),  # saved again by each
        *((f"v{version}_function", "v1_function") for version in (1, 3)),
        *((name, name) for name in ("v2_paper", "v3_series", "v3_groups", "v3_budget")),
        *((name, name) for name in ("v4_robust", "v4_known")),
    ],
)
def test_files_of_every_version_give_the_answers_they_gave(name, expected):
    boot = jaxcal.load(
        FIXTURES / f"{name}.jaxcal", None if name[3:] in ("emulated", "paper") else decay
    )
    # From format 4 a band for reality is drawn after loading, so it rounds as this JAX does.
    is_drawn_by_another_jax = name.startswith("v4") and jax.__version_info__[:2] != (0, 10)
    np.testing.assert_allclose(
        answers(boot),
        np.loadtxt(FIXTURES / f"{expected}.txt"),
        rtol=1e-6 if is_drawn_by_another_jax else 1e-7,
    )


@pytest.mark.parametrize("name", ["v3_series", "v3_groups"])
def test_an_old_fit_gives_the_replicates_that_it_gave(name):
    boot = jaxcal.load(FIXTURES / f"{name}.jaxcal", decay)
    again = jaxcal.bootstrap(boot.fit, len(boot.converged))
    np.testing.assert_allclose(answers(again), answers(boot), rtol=1e-6)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", ["v1_function_float32", "v2_function_float32"])
def test_float32_files_open_in_either_precision(name, x64):
    with jax.enable_x64(x64):
        found = answers(jaxcal.load(FIXTURES / f"{name}.jaxcal", decay))
    single, double = np.loadtxt(FIXTURES / f"{name}.txt").T  # as the release that saved it gave
    # float32's rounding depends on the compiler's options, so that release's own is the measure.
    allowed = 1e-9 if x64 else 2 * np.abs(single - double).max()
    np.testing.assert_allclose(found, double, atol=allowed)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_saved_emulators_keep_their_cross_validation(version):
    emulator = jaxcal.Emulator(jaxcal.load(FIXTURES / f"v{version}_emulated.jaxcal")._simulator)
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
    middle = content.index(np.asarray(decay_fit()._record.estimate.theta).tobytes())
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


def repack(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def npy(shape, size):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return header.getvalue() + bytes(size)


def test_a_compressed_copy_opens(saved):
    repack(saved, lambda members: None)
    assert jaxcal.load(saved, decay).theta == decay_fit().theta


@pytest.mark.parametrize(
    ("member", "content", "cause"),
    [
        ("result/field/y.npy", lambda _: npy((3000, 1), 24_000), "not the array"),
        ("result/field/y.npy", lambda _: npy((10**12,), 8), "not the array"),
        ("result/field/y.npy", lambda old: old + bytes(1000), "not the array"),
        ("result/field/y.npy", lambda _: npy((2**22,), 2**25), "would inflate"),
        ("manifest.json", lambda old: old + b" " * 2**25, "would inflate"),
        ("manifest.json", lambda old: old.replace(b"field/sigma", b"field/y"), "field/y"),
    ],
)
def test_archives_that_inflate_are_refused(saved, member, content, cause):
    repack(saved, lambda members: members.update({member: content(members[member])}))
    with pytest.raises(ValueError, match=f"damaged.*{cause}"):
        jaxcal.load(saved, decay)


def test_a_key_from_a_later_release_is_not_ignored(saved):
    def add_key(members):
        manifest = json.loads(members["manifest.json"])
        manifest["result"]["field"]["censored"] = True
        members["manifest.json"] = json.dumps(manifest)

    repack(saved, add_key)
    with pytest.raises(ValueError, match=r"newer jaxcal.*field\.censored"):
        jaxcal.load(saved, decay)
