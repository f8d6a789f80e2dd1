"""A paper's table: the SNR that each receiver needs, and what it costs."""

import csv
import io
import math
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ..formats.markup import as_latex, as_markdown, latex_table, markdown_table
from ..io.results_file import cell_text
from ..simulation.required import NOISE_NAMES, RequiredSNR, requirements
from ..simulation.results import usual_target
from ..simulation.rows import Row, listed_rows
from ..simulation.statistics import Interval
from ..support.files import written_whole

if TYPE_CHECKING:
    from pandas import DataFrame

ENDINGS = (".csv", ".md", ".tex")
_NOTHING = "n/a"


class _Markup(NamedTuple):
    text: Callable[[str], str]
    numbers: Callable[[str], str]


def _in_math_mode(numbers: str) -> str:
    return "$" + numbers.replace("inf", r"\infty").replace(" [", r"\ [") + "$"


_MARKDOWN = _Markup(as_markdown, str)
_LATEX = _Markup(as_latex, _in_math_mode)


def _numbers(line: RequiredSNR) -> list[str | None]:
    """Each column's text, or None if it was not measured."""
    required = Interval(line.required_db, line.required_low, line.required_high)
    gap = Interval(line.gap_db, line.gap_low, line.gap_high)
    decimals = 2 - math.floor(math.log10(line.frame_ms)) if line.frame_ms > 0 else 0
    cells = [
        (required.value, required.as_text()),
        (gap.value, "0" if line.curve == line.baseline else gap.as_text(signed=True)),
        (line.weights, f"{line.weights:.0f}"),
        (line.frame_ms, f"{line.frame_ms:.{max(0, decimals)}f}"),
    ]
    return [None if math.isnan(value) else text for value, text in cells]


class SNRTable(list[RequiredSNR]):
    """What `required_snr` returns: a list with a `RequiredSNR` for each curve.

    Printing it gives Markdown, and `pandas.DataFrame` takes it.
    """

    def _header(self) -> list[tuple[str, str]]:
        """Each column's title in two parts, between which a narrow page breaks the line."""
        first = self[0]
        has_one_baseline = all(line.baseline == first.baseline for line in self)
        header = [
            ("", "receiver"),
            (f"{NOISE_NAMES[first.swept]} for", f"{first.metric.upper()} {first.target:g} (dB)"),
            ("gap to", f"{first.baseline if has_one_baseline else 'the baseline'} (dB)"),
        ]
        has_costs = not all(math.isnan(line.frame_ms) for line in self)
        return [*header, ("", "weights"), ("ms per", "frame")] if has_costs else header

    def _body(self, markup: _Markup) -> list[list[str]]:
        columns = len(self._header())
        cells = []
        for line in self:
            numbers = [_NOTHING if x is None else markup.numbers(x) for x in _numbers(line)]
            cells.append([markup.text(line.curve), *numbers][:columns])
        return cells

    def to_markdown(self) -> str:
        """A table as GitHub and Jupyter show it."""
        header = [as_markdown(" ".join(parts)) for parts in self._header()]
        return markdown_table(header, self._body(_MARKDOWN))

    def to_latex(self) -> str:
        """A `tabular` that needs no package, to `\\input` into a `table`."""
        header = [list(map(as_latex, parts)) for parts in zip(*self._header(), strict=True)]
        return latex_table(header, self._body(_LATEX))

    def to_csv(self) -> str:
        """All fields. A label that a spreadsheet would run as a formula gets a leading `'`."""
        text = io.StringIO()
        lines = [[cell_text(value) for value in line] for line in self]
        csv.writer(text, lineterminator="\n").writerows([RequiredSNR._fields, *lines])
        return text.getvalue()

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Write a .csv, .md or .tex file, as the name's ending says."""
        path = Path(path)
        check_ending(path)
        forms = dict(zip(ENDINGS, (self.to_csv, self.to_markdown, self.to_latex), strict=True))
        with written_whole(path, overwrite) as scratch:
            scratch.write_text(forms[path.suffix.lower()](), encoding="utf-8", newline="")

    __str__ = _repr_markdown_ = to_markdown


def check_ending(path: Path) -> None:
    if path.suffix.lower() not in ENDINGS:
        raise ValueError(f"a table's name must end in .csv, .md or .tex, got {path.name}")


def required_snr(
    rows: "Iterable[Row] | DataFrame",
    *,
    ber: float | None = None,
    fer: float | None = None,
    bler: float | None = None,
    ser: float | None = None,
    baseline: str | None = None,
) -> SNRTable:
    """The Eb/N0 or SNR that each curve needs for an error rate, with its gap to a baseline.

    The logarithm of the last iteration's rate is interpolated linearly between two points. The
    95 % interval lies where the two edges of the rate's band cross the target. A gap's interval
    treats the two curves as independent, so it is wider than needed if they share their frames.
    A curve that does not cross the target gets NaN and a warning.

    Args:
        rows: from `simulate_ber` or `read_results`, or a DataFrame of them. With `cost=True` in
            the simulation, the table also has each receiver's weights and time.
        ber, fer, bler, ser: the target, of which you give one. By default it is an SER of 1e-3 or
            a BLER of 0.1 if the rows have such a rate, and otherwise a BER of 1e-3.
        baseline: the label of a curve; by default the first of each panel.

    Examples:
        >>> import unfolded_vfem as vfem
        >>> curves = [{"label": name, "detector": name} for name in ("ep", "mmse")]
        >>> rows = vfem.simulate_ber(curves=curves, ebn0_db=[1, 3, 5, 7], frames=64, bounds=[])
        >>> table = vfem.required_snr(rows, ber=0.03, baseline="ep")
        >>> [(line.curve, line.gap_db > 1) for line in table]
        [('ep', False), ('mmse', True)]
        >>> table.save("table.tex")
    """
    rows = listed_rows(rows)
    named = {"ber": ber, "fer": fer, "bler": bler, "ser": ser}
    targets = [(metric, value) for metric, value in named.items() if value is not None]
    if len(targets) > 1:
        raise ValueError("give only one of ber, fer, bler and ser")
    metric, target = targets[0] if targets else usual_target(rows)
    if not 0 < target < 1:
        raise ValueError(f"{metric} must lie between 0 and 1, got {target}")
    return SNRTable(requirements(rows, metric, target, baseline))
