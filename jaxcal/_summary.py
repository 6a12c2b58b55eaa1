"""Results as text for a terminal, HTML for a notebook, and a data frame."""

import html
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _diagnostics
from ._arrays import is_traced
from ._checks import listing

if TYPE_CHECKING:
    from ._bootstrap import Bootstrap
    from ._calibration import Calibration
    from ._emulator import Emulator

_WIDTH = 88


class Summary(str):
    """A string that shows as a table in a notebook. `to_frame()` gives its numbers."""

    _title: str
    _facts: tuple[str, ...]
    _table: dict[str, list[Any]]  # its first column labels the rows
    diagnostics: tuple[str, ...]

    def to_frame(self) -> Any:
        """The table as a pandas data frame."""
        import pandas

        return pandas.DataFrame(self._table).set_index(next(iter(self._table)))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        header, *rows = _cells(self._table)
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
        return (
            f"<div><p>{tagged('strong', [self._title])}</p>"
            f"<table><thead><tr>{tagged('th', header)}</tr></thead><tbody>{body}</tbody></table>"
            f"{tagged('p', self._facts)}<ul>{tagged('li', self.diagnostics)}</ul></div>"
        )


def _cells(table: dict[str, list[Any]]) -> list[list[str]]:
    rows = [[name.replace("_", " ") for name in table]]
    for label, *numbers in zip(*table.values(), strict=True):
        rows.append(
            [
                str(label),
                *(
                    f"{number:.7g}" if len(numbers) == 1 else _beside(number, numbers)
                    for number in numbers
                ),
            ]
        )
    return rows


def _beside(number: float, row: list[float]) -> str:
    """Enough digits to tell a number from the others in its row."""
    gaps = [abs(number - other) for other in row if other != number and np.isfinite(other)]
    if not gaps or not number or not np.isfinite(number):
        return f"{number:.6g}"
    return f"{number:.{int(np.clip(np.log10(abs(number) / min(gaps)) + 3, 4, 15))}g}"


def _summary(
    title: str, table: dict[str, list[Any]], facts: list[str], notes: list[str]
) -> Summary:
    cells = _cells(table)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [title, ""]
    for label, *rest in cells:
        aligned = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        lines.append("  ".join([label.ljust(widths[0]), *aligned]))
    wrapper = textwrap.TextWrapper(_WIDTH, break_on_hyphens=False, break_long_words=False)
    lines += ["", *map(wrapper.fill, facts)]
    wrapper.initial_indent, wrapper.subsequent_indent = "- ", "  "
    lines += ["", *map(wrapper.fill, notes)] if notes else []
    summary = Summary("\n".join(lines))
    summary._title, summary._table = title, table
    summary._facts, summary.diagnostics = tuple(facts), tuple(notes)
    return summary


def _check_single(result: Any, is_batch: bool) -> None:
    if is_traced(result) or is_batch:
        raise ValueError(
            "summary() needs one finished result. Call it outside jit and vmap, and take one "
            "result from a batch with jax.tree.map(lambda leaf: leaf[i], results)."
        )


def _fit_facts(fit: "Calibration") -> list[str]:
    field, noise, space = fit._field, fit._noise, fit._space
    levels = [f"{sd:.4g}" for sd in np.asarray(noise.sd)]
    if len(levels) > 1:
        levels = [f"{sd} ({name})" for sd, name in zip(levels, field.output_names, strict=True)]
    source = "repeated measurements" if np.all(noise.from_repeats) else "the residuals"
    smoother = "none" if fit._discrepancy is None else type(fit._smoother).__name__
    fixed = [label for label, s in zip(space.labels, space.scales, strict=True) if s == "fixed"]
    return [
        f"Noise sd {listing(levels)}, from {source}. Loss {float(fit.loss):.4g}. "
        f"Discrepancy: {smoother}." + f" Fixed: {listing(fixed)}." * bool(fixed),
        "Theta is the value that fits best. Where the simulator is wrong, that is not the "
        "physical value.",
    ]


def _fit_title(fit: "Calibration") -> str:
    kind = "an emulator" if hasattr(fit._simulator, "_runs") else "a simulator"
    return f"Calibration of {kind} to {fit._field.y.size:,} observations"


def _estimates(fit: "Calibration") -> dict[str, list[Any]]:
    return {"parameter": fit._space.labels, "estimate": np.asarray(fit._estimate.theta).tolist()}


def summarise_fit(fit: "Calibration") -> Summary:
    _check_single(fit, fit._estimate.theta.ndim > 1)
    facts = [*_fit_facts(fit), "For intervals, call jaxcal.bootstrap(fit)."]
    return _summary(_fit_title(fit), _estimates(fit), facts, _diagnostics.fit_findings(fit))


def summarise_bootstrap(boot: "Bootstrap", level: float) -> Summary:
    _check_single(boot, boot._replicates.theta.ndim > 2)
    fit = boot._fit
    limits = boot._limits(level)
    theta = np.ma.masked_invalid(np.asarray(boot._replicates.theta, float))
    table = _estimates(fit) | {
        "standard_error": (theta - theta.min(axis=0)).std(axis=0, ddof=1).filled(np.nan).tolist(),
        "lower": limits[0].tolist(),
        "upper": limits[1].tolist(),
    }
    title = f"{_fit_title(fit)}: {100 * level:g}% intervals from {len(theta):,} replicates"
    findings = _diagnostics.bootstrap_findings(boot, level, limits)
    return _summary(title, table, _fit_facts(fit), findings)


def summarise_emulator(emulator: "Emulator") -> Summary:
    runs = emulator._runs
    _check_single(emulator, runs.y.ndim > 2)
    rows, outputs = runs.y.shape
    checked = emulator.cross_validate()
    spread = np.sqrt(np.mean(np.square(checked.standardised_errors).reshape(rows, -1), axis=0))
    table = {
        "output": list(runs.output_names),
        "sd_of_runs": np.std(np.asarray(runs.y, float), axis=0).tolist(),
        "leave-one-out_rmse": np.ravel(checked.rmse).tolist(),
        "standardised_rms": spread.tolist(),
    }
    facts = [
        f"Inputs: {listing(runs.layout.names) or 'none'}. "
        f"Parameters: {listing(runs.theta_layout.names)}."
    ]
    if (components := emulator._reduction.scores.shape[1]) < outputs:
        facts.append(f"The {outputs} outputs are emulated as {components} principal components.")
    notes = _diagnostics.emulator_findings(emulator)
    if np.any(np.ravel(checked.rmse) > 0.5 * np.array(table["sd_of_runs"]) + 1e-300):
        notes.append(
            "The leave-one-out error is more than half the spread of the runs, so intervals will "
            "be wide. Add runs, or try another model."
        )
    title = f"{type(emulator._smoother).__name__} emulator of {rows:,} runs"
    return _summary(title, table, facts, notes)
