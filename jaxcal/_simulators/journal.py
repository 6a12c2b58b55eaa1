"""Every finished call of a simulator, in an SQLite file that docs/files.md describes."""

import contextlib
import hashlib
import json
import os
import sqlite3
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._data.inputs import Layout
from .._data.parameters import structure
from .interface import Witness
from .signature import Signature
from .witness import gap_from

_APPLICATION, _VERSION = 0x6A617863, 1  # "jaxc"
_TABLES = (
    "designs (id INTEGER PRIMARY KEY, digest TEXT UNIQUE, form TEXT, x BLOB)",
    "calls (id INTEGER PRIMARY KEY AUTOINCREMENT, design INTEGER, theta BLOB, outputs BLOB, "
    "error TEXT, UNIQUE (design, theta))",
    "simulators (fingerprint TEXT PRIMARY KEY)",
    "searches (digest TEXT PRIMARY KEY, last_call INTEGER)",
)
_MARKS = "application_id", "user_version", "schema_version"
_FIELD = 1  # the first design


class EarlierError(RuntimeError):
    """A call that the journal holds as failed."""


def _packed(values: np.ndarray) -> bytes:
    return (np.asarray(values, "<f8") + 0.0).tobytes()


def _unpacked(content: bytes, *shape: int) -> np.ndarray:
    return np.frombuffer(content, "<f8").reshape(shape or -1).astype(float)


def _form(signature: Signature) -> dict[str, Any]:
    layout = signature.layout
    form = {
        "inputs": [layout.kind, layout.names, layout.levels, signature.groups],
        "parameters": [signature.names, signature.arrays, signature.parameters],
        "outputs": [signature.outputs, signature.shape],
    }
    return json.loads(json.dumps(form, default=str))


def _digest(signature: Signature, x: np.ndarray) -> str:
    lone = signature._replace(outputs=None) if signature.shape[1] == 1 else signature
    return hashlib.sha256(json.dumps(_form(lone)).encode() + _packed(x)).hexdigest()


def is_journal(content: bytes) -> bool:
    return content.startswith(b"SQLite") and content[68:72] == _APPLICATION.to_bytes(4)


class Table(NamedTuple):
    """Runs in the forms that `emulate` takes."""

    x: Any
    theta: Any
    y: Any


class Journal:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"journal must be the path of a file, not {path!r}.")
        self.path = os.path.abspath(path)
        with self._open() as file:
            marks = [file.execute(f"PRAGMA {p}").fetchone()[0] for p in _MARKS]
            if marks == [0, 0, 0]:
                for table in _TABLES:
                    file.execute(f"CREATE TABLE {table}")
                file.execute(f"PRAGMA application_id = {_APPLICATION}")
                file.execute(f"PRAGMA user_version = {_VERSION}")
            elif marks[0] != _APPLICATION:
                raise sqlite3.DatabaseError("it is another program's database")
            elif marks[1] > _VERSION:
                raise ValueError(f"journal {self.path} is from a newer jaxcal. Upgrade jaxcal.")

    @contextlib.contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        """One transaction. No connection outlives it, so threads and pickles need no care."""
        try:
            with contextlib.closing(
                sqlite3.connect(self.path, timeout=120, isolation_level=None)
            ) as file:
                file.execute("BEGIN IMMEDIATE")
                yield file
                file.execute("COMMIT")
        except sqlite3.Error as error:
            raise ValueError(
                f"journal {self.path} cannot be used: {error}. Give a journal, or a new file in a "
                "folder that exists and can be written."
            ) from error

    @staticmethod
    def _design(file: sqlite3.Connection, signature: Signature, x: np.ndarray) -> int:
        digest = _digest(signature, x)
        if found := file.execute("SELECT id FROM designs WHERE digest = ?", [digest]).fetchone():
            return found[0]
        row = digest, json.dumps(_form(signature)), _packed(x)
        return file.execute("INSERT INTO designs VALUES (NULL, ?, ?, ?)", row).lastrowid or 0

    def look_up(self, signature: Signature, x: np.ndarray, theta: np.ndarray) -> Any:
        """The call's outputs or its failure, or None if it is yet to be made."""
        with self._open() as file:
            key = self._design(file, signature, x), _packed(theta)
            query = "SELECT outputs, error FROM calls WHERE design = ? AND theta = ?"
            row = file.execute(query, key).fetchone()
        return row and (_unpacked(row[0], *signature.shape) if row[0] else EarlierError(row[1]))

    def store(self, signature: Signature, x: np.ndarray, theta: np.ndarray, result: Any) -> Any:
        """Returns what the journal then holds, which another process may have put there first."""
        parts = (None, repr(result)) if isinstance(result, Exception) else (_packed(result), None)
        with self._open() as file:
            row = self._design(file, signature, x), _packed(theta), *parts
            added = file.execute("INSERT OR IGNORE INTO calls VALUES (NULL, ?, ?, ?, ?)", row)
        return result if added.rowcount else self.look_up(signature, x, theta)

    def _finished(self, file: sqlite3.Connection, design: int, last: float = np.inf) -> Witness:
        form = file.execute("SELECT form FROM designs WHERE id = ?", [design]).fetchone()[0]
        count, shape = json.loads(form)["parameters"][-1], json.loads(form)["outputs"][-1]
        query = "FROM calls WHERE design = ? AND outputs NOT NULL AND id <= ? ORDER BY theta"
        rows = file.execute(f"SELECT theta, outputs {query}", [design, last]).fetchall()
        theta, outputs = (b"".join(row[k] for row in rows) for k in (0, 1))
        return Witness(_unpacked(theta, len(rows), count), _unpacked(outputs, len(rows), *shape))

    def earlier(self, search: str) -> Witness:
        """The field design's calls from before this search first began, as a rerun sees too."""
        with self._open() as file:
            last = file.execute("SELECT coalesce(max(id), 0) FROM calls").fetchone()[0]
            file.execute("INSERT OR IGNORE INTO searches VALUES (?, ?)", [search, last])
            last = file.execute("SELECT last_call FROM searches WHERE digest = ?", [search])
            return self._finished(file, _FIELD, last.fetchone()[0])

    def confirm(
        self,
        signature: Signature,
        x: Float[np.ndarray, "n p"],
        fingerprint: str,
        call: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        """Refuse another design or simulator. Only code that looks different is called, to see."""
        with self._open() as file:
            if not file.execute("SELECT 1 FROM calls WHERE outputs NOT NULL").fetchone():
                # Nothing has worked yet, so the cause may have been mended since. Searches stay,
                # as another process may have just begun one.
                for table in ("designs", "calls", "simulators"):
                    file.execute(f"DELETE FROM {table}")
            if self._design(file, signature, x) != _FIELD:
                form = json.loads(
                    file.execute("SELECT form FROM designs ORDER BY id").fetchone()[0]
                )
                other = next((k for k, v in _form(signature).items() if v != form[k]), "inputs")
                raise ValueError(
                    f"journal {self.path} holds calls with other {other}. Use the same x and the "
                    "same names in the same order, or give this problem a new journal."
                )
            query = "SELECT 1 FROM simulators WHERE fingerprint = ?"
            if file.execute(query, [fingerprint]).fetchone():
                return
            theta, outputs = self._finished(file, _FIELD)
        if len(usable := np.flatnonzero(np.isfinite(outputs).all(axis=(1, 2)))):
            # A hair aside, so that a cache inside the simulator cannot answer for it.
            one = usable[len(usable) // 2]
            beside = theta[one] + 1e-10 * (theta.mean(axis=0) - theta[one]) * (np.ptp(theta, 0) > 0)
            if gap := gap_from(outputs[one, None], lambda: call(beside)[None], 1e-8, 2):
                raise ValueError(
                    f"journal {self.path} is from another simulator: the outputs now differ from "
                    f"its own by up to {gap:.3g}. Restore the simulator, or give it a new journal."
                )
        with self._open() as file:
            file.execute("DELETE FROM calls WHERE outputs IS NULL")  # they may work now
        self.trust(fingerprint)

    def trust(self, fingerprint: str) -> None:
        with self._open() as file:
            file.execute("INSERT OR IGNORE INTO simulators VALUES (?)", [fingerprint])

    def runs(self) -> Table:
        """A row for each row of x in each call on the field design that worked."""
        with self._open() as file:
            if not file.execute("SELECT 1 FROM calls WHERE outputs NOT NULL").fetchone():
                raise ValueError(f"journal {self.path} has no finished call. Calibrate first.")
            form, x = file.execute("SELECT form, x FROM designs ORDER BY id").fetchone()
            theta, outputs = self._finished(file, _FIELD)
        (kind, columns, levels, _), (names, arrays, _), (labels, shape) = json.loads(form).values()
        layout, rows = Layout(kind, tuple(columns), tuple(map(tuple, levels))), shape[0]
        inputs = layout.decode(np.tile(_unpacked(x, rows, len(columns)), (len(theta), 1)))
        arrays = tuple((name, tuple(size)) for name, size in arrays)
        y = outputs.reshape(-1, shape[1])
        y = dict(zip(labels, y.T, strict=True)) if labels else y[:, 0] if shape[1] == 1 else y
        return Table(inputs, structure(np.repeat(theta, rows, axis=0), names, arrays), y)
