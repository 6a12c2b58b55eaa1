"""Save and load results. docs/files.md describes the format.

The class and field names in `_TYPES` are part of that format. Changing one needs a new
`FORMAT_VERSION` and a migration of the older manifests.
"""

import dataclasses
import json
import os
import zipfile
from typing import Any

import jax
import numpy as np

from . import __version__
from ._arrays import epsilon, float_type, is_traced
from ._bootstrap import Bootstrap
from ._calibration import Calibration, bind_to_field
from ._checks import USE_FLOAT64
from ._compile import compiled
from ._emulator import Emulator, Reduction
from ._estimate import Estimate, Minima
from ._field import Field
from ._files import replacing
from ._inputs import Layout
from ._noise import Noise
from ._parameters import Space
from ._resampling.emulator_error import EmulatorDraw, EmulatorFamily
from ._resampling.replicate import Replicate, Scheme
from ._runs import Runs
from ._simulators.black_box import raising, watch
from ._simulators.curve import Model
from ._simulators.holder import Function
from ._smoothers.fit import Smoothed
from ._smoothers.gaussian_process import GaussianProcess, ProductKernel
from ._smoothers.kernel import Choice
from ._smoothers.splines import AnovaKernel, PSpline, SplineANOVA
from ._smoothers.surface import Basis, Surface

FORMAT_VERSION = 2
_MANIFEST = "manifest.json"
_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kinds in (
        (Bootstrap, Replicate, Scheme, EmulatorDraw, EmulatorFamily),
        (Calibration, Field, Layout, Space, Estimate, Minima, Noise),
        (Emulator, Runs, Reduction, Smoothed, Surface, Basis, Choice),
        (GaussianProcess, SplineANOVA, PSpline, ProductKernel, AnovaKernel),
    )
    for kind in kinds
}
Result = Emulator | Calibration | Bootstrap


def _encode(value: Any, place: str, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray | jax.Array):
        arrays[f"{place}.npy"] = np.asarray(value)
        return {"array": f"{place}.npy"}
    if _TYPES.get(type(value).__name__) is type(value):
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        fields = {name: getattr(value, name) for name in names}
        if isinstance(value, Calibration):  # code is never stored
            fields |= {"_model": None, "_optimizer": None}
            if isinstance(value._simulator, Function):
                fields["_simulator"] = None
        encoded = {n: _encode(v, f"{place}/{n.lstrip('_')}", arrays) for n, v in fields.items()}
        return {"type": type(value).__name__, "fields": encoded}
    if isinstance(value, tuple):
        return [_encode(item, place, arrays) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float | None):
        raise TypeError(f"result has the name {value!r}, which cannot be saved. Use strings.")
    return value


def _decode(node: Any, archive: zipfile.ZipFile, on_host: bool = False) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, archive) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        with archive.open(node["array"]) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # reaching the end checks the CRC
        array = array.astype(float_type(), copy=False) if array.dtype.kind == "f" else array
        return array if on_host else jax.device_put(array)
    kind = _TYPES[node["type"]]
    on_host = on_host or kind is Replicate
    fields = {name: _decode(part, archive, on_host) for name, part in node["fields"].items()}
    if kind is Smoothed and "leverage" in fields:  # version 1
        unfitted = np.maximum(1 - np.asarray(fields.pop("leverage")), epsilon())
        fields["unfitted"] = jax.device_put(unfitted)
    return kind(**fields)


def _fit_of(result: Result) -> Calibration | None:
    if isinstance(result, Bootstrap):
        return result.fit
    return result if isinstance(result, Calibration) else None


@compiled
def _outputs(model: Model, thetas: Any) -> jax.Array:
    return jax.lax.map(model.prepare(), thetas)


def _fingerprint(fit: Calibration) -> tuple[np.ndarray, np.ndarray]:
    """The simulator's outputs at the estimate, and at a theta some way from it."""
    theta, space = np.asarray(fit._estimate.theta), fit._space
    lower, upper = np.asarray(space.lower), np.asarray(space.upper)
    step = np.asarray(space.size()) * np.linspace(0.02, 0.05, len(theta))
    other = np.clip(np.where(theta + step > upper, theta - step, theta + step), lower, upper)
    thetas = np.stack([theta, other]).astype(theta.dtype)
    # Where a black box raises at the second theta, NaN is stored and is not compared.
    return thetas, np.asarray(watch(fit._model.black_box, lambda: _outputs(fit._model, thetas))[0])


def save(path: str | os.PathLike[str], result: Result) -> None:
    """Write an emulator, calibration or bootstrap to one file, whole or not at all.

    The file holds arrays and JSON only. A simulator that is a function is not stored: pass it
    again to `load`. Nor is a custom `optimizer`: a loaded fit resamples with the default one.
    """
    if not isinstance(result, Result):
        raise TypeError(
            f"result must be an Emulator, Calibration or Bootstrap, not {type(result).__name__}. "
            "Call save(path, result)."
        )
    fit = _fit_of(result)
    sample: Any = result._runs.y if isinstance(result, Emulator) else fit and fit._field.y
    if is_traced(result) or sample.ndim > 2:
        raise ValueError("result is traced or a batch. Save one result, outside jit and vmap.")
    arrays: dict[str, np.ndarray] = {}
    manifest = {
        "format": "jaxcal",
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "precision": np.asarray(sample).dtype.name,
        "result": _encode(result, "result", arrays),
        "simulator_check": None,
    }
    if fit is not None and isinstance(fit._simulator, Function):
        checked = zip(("theta", "outputs"), _fingerprint(fit), strict=True)
        manifest["simulator_check"] = [_encode(a, f"check/{name}", arrays) for name, a in checked]
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_MANIFEST, json.dumps(manifest))
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _refusal(manifest: dict[str, Any]) -> str | None:
    if manifest["format"] != "jaxcal" or manifest["version"] < 1:
        raise KeyError("format")
    if manifest["version"] > FORMAT_VERSION:
        return (
            f"was saved by a newer jaxcal, in format version {manifest['version']}; this one "
            f"reads up to version {FORMAT_VERSION}. Upgrade jaxcal."
        )
    if manifest["precision"] == "float64" and float_type() != np.float64:
        return f"was saved in float64, and float32 would change its results. {USE_FLOAT64}"
    return None


def load(path: str | os.PathLike[str], simulator: Any = None) -> Any:
    """Read what `save` wrote. If the simulator was a function, pass the same one again.

    It is checked against stored outputs. Loading runs no code from the file.
    """
    result = check = None
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(archive.read(_MANIFEST))
                if (refusal := _refusal(manifest)) is None:
                    result = _decode(manifest["result"], archive)
                    check = _decode(manifest["simulator_check"], archive, on_host=True)
                    if not isinstance(result, Result):
                        raise KeyError("result")
        # Damage can surface as almost any error of zipfile, json or NumPy.
        except Exception as error:
            raise ValueError(
                f"{os.fspath(path)} is damaged, or is not a jaxcal file ({error}). Restore it "
                "from a copy, or compute and save the result again."
            ) from error
    if refusal is not None or result is None:
        raise ValueError(f"{os.fspath(path)} {refusal}")
    fit = _fit_of(result)
    if simulator is not None and check is None and not isinstance(simulator, Emulator):
        raise ValueError(f"simulator was given, but {path} holds its own emulator. Leave it out.")
    if fit is None:
        return result
    if simulator is None and check is not None:
        raise ValueError(
            f"simulator is missing: {path} was calibrated with a function, which is not stored. "
            "Pass the same function again, as load(path, simulator=f) or with --simulator."
        )
    held, field = fit._simulator if check is None else Function(simulator), fit._field
    model = bind_to_field(held, field, fit._space, field.layout.decode(np.asarray(field.x)))
    if check is not None:
        _check_simulator(model, np.asarray(check[0]), np.asarray(check[1]), manifest["precision"])
    fit = dataclasses.replace(fit, _simulator=held, _model=model)
    return dataclasses.replace(result, _fit=fit) if isinstance(result, Bootstrap) else fit


def _check_simulator(model: Model, thetas: np.ndarray, stored: np.ndarray, precision: str) -> None:
    finite = np.isfinite(stored)
    usable = finite.any(axis=(1, 2))
    outputs = np.asarray(raising(model.black_box, lambda: _outputs(model, thetas[usable])))
    stored, finite = np.where(finite, stored, 0)[usable], finite[usable]
    gaps = np.where(finite, np.abs(outputs - stored), 0)
    rounding = 1e3 * np.finfo(precision).eps * np.abs(stored).max(axis=(0, 1))
    if not np.all(gaps <= 1e-6 * np.ptp(stored, axis=(0, 1)) + rounding):
        raise ValueError(
            "simulator is not the one that was saved: its outputs differ from the stored ones by "
            f"up to {gaps.max():.3g}. Pass the original, or calibrate again with this one."
        )
