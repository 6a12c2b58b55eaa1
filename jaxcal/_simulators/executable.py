"""An external program as a function of x and theta."""

import contextlib
import csv
import hashlib
import os
import re
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import check_positive, quoted
from .._data.parameters import as_columns, split_columns
from .printout import read_printout
from .signature import Printed

_PLACEHOLDER = re.compile(rb"\{\{ *([^{}\r\n]+?) *\}\}")
_INPUTS, _OUT, _ERRORS = "inputs.csv", "stdout.txt", "stderr.txt"


def _texts(argument: str, values: Any, example: str) -> list[str]:
    listed = isinstance(values, Sequence) and not isinstance(values, str | bytes)
    if not listed or not all(isinstance(value, str | os.PathLike) for value in values):
        raise TypeError(f"{argument} must be a list of strings like {example}, not {values!r}.")
    return [str(value) for value in values]


def _by_name(theta: Any) -> dict[str, float]:
    if isinstance(theta, Mapping):
        return {str(name): float(value) for name, value in split_columns(theta, 0).items()}
    return {f"theta[{j}]": float(value) for j, value in enumerate(np.ravel(theta))}


def _end(process: subprocess.Popen[Any]) -> None:
    """With all that it has started."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        elif process.poll() is None:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
    process.wait()


class Executable:
    def __init__(self, arguments: Any, templates: Any, output: Any, timeout: float | None) -> None:
        words = _texts("arguments", arguments, '["./solver", "deck.in"]')
        paths = [*map(Path, _texts("templates", templates, '["deck.in"]'))]
        if timeout is not None:
            check_positive("timeout", timeout)
        self.output, self.timeout = None if output is None else os.fspath(output), timeout
        if self.output and (Path(self.output).is_absolute() or ".." in Path(self.output).parts):
            raise ValueError(
                f"output is {self.output!r}, which all calls would share. Give a name inside the "
                "folder that each call runs in."
            )
        own = [*(path.name for path in paths), _INPUTS, _OUT, _ERRORS]
        if clashes := {name for name in own if own.count(name) > 1 or name == self.output} - {_OUT}:
            raise ValueError(f"A call would have two files named {quoted(clashes)}. Rename one.")
        if missing := [str(path) for path in paths if not path.is_file()]:
            raise ValueError(
                f"templates lists {quoted(missing)}, which is no file. Check the path."
            )
        self.templates = {p.name: (p.read_bytes(), p.stat().st_mode | 0o600) for p in paths}

        def placed(word: str) -> str:
            """Calls run elsewhere, so a file that is named from here needs its full path."""
            is_own = os.path.normpath(word) in (*own, self.output)
            return os.path.abspath(word) if os.path.isfile(word) and not is_own else word

        if not words:
            raise ValueError("arguments is empty. Start it with the executable.")
        if os.path.normpath(words[0]) in self.templates:
            words[0] = os.path.join(os.curdir, os.path.normpath(words[0]))
        elif found := shutil.which(words[0]):
            words[0] = os.path.abspath(found)
        else:
            raise ValueError(
                f"arguments starts with {words[0]!r}, which is not an executable here. Give its "
                "path, and each argument as a string of its own: no shell reads them."
            )
        self.arguments = [words[0], *map(placed, words[1:])]
        self._running: set[subprocess.Popen[Any]] = set()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_running": set()}

    def fingerprint(self) -> str:
        total = hashlib.sha256(repr(self.__getstate__()).encode())
        for word in filter(os.path.isfile, filter(os.path.isabs, self.arguments)):
            with open(word, "rb") as file:
                total.update(hashlib.file_digest(file, "sha256").digest())
        return total.hexdigest()

    def stop(self) -> None:
        for process in list(self._running):
            _end(process)

    def _filled(self, theta: Any) -> tuple[list[str], dict[str, bytes]]:
        values, used = _by_name(theta), set()

        def value(match: re.Match[bytes]) -> bytes:
            name = match[1].decode(errors="replace")
            name = f"theta[{name}]" if name.isdecimal() and name not in values else name
            if name not in values:
                raise ValueError(
                    f"The program has the placeholder {name!r}, but the parameters are "
                    f"{quoted(values)}. Make the names match."
                )
            used.add(name)
            return repr(values[name]).encode()

        words = [os.fsdecode(_PLACEHOLDER.sub(value, os.fsencode(w))) for w in self.arguments]
        files = {name: _PLACEHOLDER.sub(value, text) for name, (text, _) in self.templates.items()}
        if unused := [name for name in values if name not in used]:
            raise ValueError(
                f"The program never gets {quoted(unused)}. Write {{{{{unused[0]}}}}} in its "
                "arguments or in a template."
            )
        return words, files

    def __call__(self, x: Any, theta: Any) -> Any:
        (words, files), columns = self._filled(theta), as_columns(x, "x")
        folder = Path(tempfile.mkdtemp(prefix="jaxcal-call-"))
        for name, text in files.items():
            (folder / name).write_bytes(text)
            (folder / name).chmod(self.templates[name][1])
        rows = list(zip(*(np.ravel(c).tolist() for c in columns.values()), strict=True))
        with open(folder / _INPUTS, "w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows([list(columns), *rows])
        try:
            self._run(words, folder)
            names, table = read_printout(folder / (self.output or _OUT))
            if rows and len(table) != len(rows):
                raise ValueError(f"it wrote {len(table)} rows for the {len(rows)} of x")
        except (OSError, ValueError) as error:
            said = (folder / _ERRORS).read_bytes()[-300:].decode(errors="replace").strip()
            raise RuntimeError(
                f"The program failed: {error}. Its folder {folder} is kept, with its error output "
                f"in {_ERRORS}" + (f", which ends: {said}" if said else ".")
            ) from None
        shutil.rmtree(folder, ignore_errors=True)
        if names is None:
            return table
        return Printed((n, c) for n, c in zip(names, table.T, strict=True) if n not in columns)

    def _run(self, words: list[str], folder: Path) -> None:
        # Files, unlike pipes, cannot be held open by a child that outlives the program.
        with open(folder / _OUT, "wb") as out, open(folder / _ERRORS, "wb") as errors:
            streams: Any = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": errors}
            process = subprocess.Popen(words, cwd=folder, start_new_session=True, **streams)
        self._running.add(process)
        try:
            if status := process.wait(self.timeout):
                raise ValueError(f"it ended with status {status}")
        except subprocess.TimeoutExpired:
            raise ValueError(f"it timed out after {self.timeout:g} s") from None
        finally:
            _end(process)
            self._running.discard(process)
