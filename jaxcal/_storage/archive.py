"""A document as a zip archive: a JSON manifest, and a NumPy member for each of its arrays."""

import json
import math
import os
import zipfile
from typing import Any, BinaryIO

import numpy as np

from .replacing import replacing

_MANIFEST = "manifest.json"
# jaxcal does not compress, but a user's tools may have. Measured numbers hardly shrink.
_MOST_INFLATION, _ALWAYS_ALLOWED = 50, 2**22


def write_document(path: str | os.PathLike[str], document: dict[str, Any]) -> None:
    arrays: dict[str, np.ndarray] = {}

    def refer(node: Any, place: str) -> Any:
        if isinstance(node, dict):
            return {key: refer(value, f"{place}{key}/") for key, value in node.items()}
        if not isinstance(node, np.ndarray):
            return node
        arrays[name := f"{place[:-1]}.npy"] = node
        return {"array": name, "shape": node.shape, "dtype": node.dtype.name}

    manifest = json.dumps(refer(document, ""))
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_MANIFEST, manifest)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_document(file: BinaryIO) -> dict[str, Any]:
    """Every size is checked before anything of that size is allocated."""
    with zipfile.ZipFile(file) as archive:
        members = {member.filename: member for member in archive.infolist()}
        size = sum(member.file_size for member in members.values())
        if size > _ALWAYS_ALLOWED + _MOST_INFLATION * file.seek(0, os.SEEK_END):
            raise ValueError(f"it would inflate to {size:,} bytes")
        if any(m.compress_type > zipfile.ZIP_DEFLATED for m in members.values()):
            raise ValueError("its compression cannot be undone a little at a time")

        def resolve(node: dict[str, Any]) -> Any:
            # A member serves once, or a short manifest could ask for it without end.
            return (
                _read_array(archive, members.pop(node["array"]), node) if "array" in node else node
            )

        with archive.open(manifest := members.pop(_MANIFEST)) as text:
            return json.loads(text.read(manifest.file_size + 1), object_hook=resolve)


def _read_array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, node: Any) -> np.ndarray:
    with archive.open(entry) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        stated = tuple(node.get("shape", shape)), node.get("dtype", dtype.name)  # from version 3
        size = member.tell() + math.prod(shape) * dtype.itemsize
        if (shape, dtype.name) != stated or size != entry.file_size or dtype.kind not in "biuf":
            raise ValueError(f"{entry.filename} is not the array that the manifest describes")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)  # its end checks the CRC
