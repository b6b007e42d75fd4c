"""A figure of curves. A method has a colour, and each of its variants its own dash and marker."""

import itertools
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from nsbfgs.experiments._environment import PathLike
from nsbfgs.experiments._tables import printable

# The palette of Okabe and Ito, less its yellow, which is faint on white.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9"
_MARKERS = "os^DvPX*<>"
#: Where curves coincide, each shows through the gaps of those that are drawn after it.
_DASHES = (
    "-", "--", ":", "-.",
    (0, (8, 4)), (0, (1, 4)), (0, (6, 3, 1, 2, 1, 3)), (0, (3, 5)), (0, (12, 3, 3, 3)),
)  # fmt: skip
#: The size of the marker of each variant of a method.
_MARKER_SIZES = 8, 5.5, 3.5, 10
#: The characters that fit across a panel, as a title and as ticks; and the most of one text.
_LINE = 48
_TICK_TEXT = 46
_LONGEST_TEXT = 240
#: Values of p crowd near 1 if their distances from it differ by this factor.
_CROWDED = 20
#: The heights of a panel, and of a row of unsolved runs above it.
_PANEL_INCHES = 3.7
_ROW_INCHES = 0.16

#: For each label and each place on the axis, how many runs were not solved, and of how many.
Unsolved: TypeAlias = dict[str, dict[float, tuple[int, int]]]


class Sheet:
    """A figure with its panels, and one legend below them."""

    def __init__(self, variants: Mapping[str, str], count: int) -> None:
        from matplotlib.figure import Figure  # not pyplot, which would want a display

        self.columns = count if count < 4 else 2 if count == 4 else 3 if count in (5, 6, 9) else 4
        rows = -(-count // self.columns)
        inches = max(7.5, 4.6 * self.columns), _PANEL_INCHES * rows + 0.3
        self.figure = Figure(figsize=inches, layout="constrained")
        self.panels = [self.figure.add_subplot(rows, self.columns, k + 1) for k in range(count)]
        self.styles: dict[str, dict[str, Any]] = {}
        self._drawn: set[str] = set()
        markers = itertools.cycle(_MARKERS)
        dashes = itertools.cycle(_DASHES)
        for k, (_, labels) in enumerate(itertools.groupby(variants, variants.get)):
            for label, size in zip(labels, itertools.cycle(_MARKER_SIZES)):
                self.styles[label] = {
                    "color": _COLOURS[k % len(_COLOURS)],
                    "linestyle": next(dashes),
                    "marker": next(markers),
                    "markersize": size,
                    "markerfacecolor": "none",  # so that one shows through another
                }

    def draw(
        self, panel: Any, label: str, points: Sequence[tuple[float, float]], **more: Any
    ) -> None:
        if points:
            panel.plot(*zip(*points, strict=True), **self.styles[label] | more)
            self._drawn.add(label)

    def finish(
        self, panel: Any, title: str, x: str, y: str, scales: tuple[str, str], note: str = ""
    ) -> None:
        """Label a panel, once it has all its curves."""
        heading = "\n".join(_literal(text, _LINE) for text in (title, note) if text)
        panel.set(xlabel=x, ylabel=y, title=heading)
        panel.title.set_fontsize(10)
        panel.grid(alpha=0.3)
        if panel.lines:
            places = np.concatenate([line.get_xydata() for line in panel.lines])
            panel.update_datalim(places[:, [0, 0]], updatey=False)  # also where no run is solved
            if not np.isfinite(places[:, 1]).any():
                panel.set(ylim=(1, 10), yticks=[])
                scales = scales[0], "linear"
            panel.set(xscale=scales[0], yscale=scales[1])
            for axis in panel.xaxis, panel.yaxis:
                if axis.get_scale() == "log":
                    _label_log_axis(axis)

    def mark_unsolved(self, panel: Any, unsolved: Unsolved) -> None:
        """In a strip above the panel, with a row for each label. A curve has a gap there."""
        if not unsolved:
            return
        inches = _ROW_INCHES * (len(unsolved) + 1)
        strip = panel.inset_axes((0, 1, 1, inches / _PANEL_INCHES), sharex=panel)
        self.figure.set_figheight(max(self.figure.get_figheight(), _PANEL_INCHES + 0.3 + inches))
        for row, (label, counts) in enumerate(unsolved.items()):
            style = self.styles[label] | {"linestyle": "", "markersize": 6}
            strip.plot(list(counts), [row] * len(counts), **style)
            for x, (failed, made) in counts.items():
                if failed < made:
                    place = {"xytext": (5, 0), "textcoords": "offset points", "va": "center"}
                    strip.annotate(f"{failed}/{made}", (x, row), fontsize=7, **place)
        strip.set(ylim=(len(unsolved), -1), xmargin=0.1)
        strip.set_yticks([(len(unsolved) - 1) / 2], ["not\nsolved"])
        strip.tick_params(which="both", left=False, bottom=False, labelbottom=False)

    def save(self, path: PathLike) -> None:
        from matplotlib import rc_context

        shown = [label for label in self.styles if label in self._drawn]
        if shown:
            self._add_legend(shown)
        with rc_context({"pdf.fonttype": 42}):  # publishers refuse the default, Type 3
            self.figure.savefig(path, dpi=110, bbox_inches="tight")

    def _add_legend(self, labels: Sequence[str]) -> None:
        """With as many columns as fit. The figure grows by its height."""
        from matplotlib.lines import Line2D

        figure, texts = self.figure, [_literal(label, _LINE) for label in labels]
        lines = [Line2D([], [], **self.styles[label]) for label in labels]
        for columns in range(min(len(labels), self.columns + 2), 0, -1):
            legend = figure.legend(
                lines, texts, loc="outside lower center", ncols=columns, handlelength=4
            )
            extent = legend.get_window_extent()
            if extent.width <= 0.97 * figure.bbox.width or columns == 1:
                break
            legend.remove()
        figure.set_figheight(figure.get_figheight() + extent.height / figure.dpi)


def _literal(text: str, width: int) -> str:
    """Matplotlib would read mathematics between two dollar signs."""
    lines = textwrap.fill(printable(text[:_LONGEST_TEXT]), width, break_on_hyphens=False)
    return lines.replace("$", r"\$")


def _label_log_axis(axis: Any) -> None:
    """Over a short range Matplotlib labels minor ticks as 2 × 10⁰, and they run together."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    axis.set_minor_formatter(ticker.NullFormatter())
    if high < 100 * low:
        is_narrow = high < 5 * low
        axis.set_major_locator(
            ticker.MaxNLocator(4) if is_narrow else ticker.LogLocator(subs=(1, 2, 5))
        )
        axis.set_major_formatter(ticker.FormatStrFormatter("%g"))


def spread_near_one(panel: Any, values: Sequence[float]) -> None:
    """An axis of p, on which the distance from 1 is logarithmic if the values crowd there."""
    distances = [abs(p - 1) for p in values if p != 1] or [1.0]
    unit = min(distances)
    if max(distances) > _CROWDED * unit:
        scale = (lambda p: np.arcsinh((p - 1) / unit), lambda z: 1 + unit * np.sinh(z))
        panel.set_xscale("function", functions=scale)
        panel.autoscale_view()
        panel.set_xlabel(f"{panel.get_xlabel()}, with p − 1 on a logarithmic scale")
    places = panel.xaxis.get_transform().transform(np.array(values, float))
    texts = [f"{p:.10g}" for p in values]
    room = (max(map(len, texts)) + 1) / _TICK_TEXT * np.ptp(places)
    shown = {0, len(values) - 1}
    for k, place in enumerate(places):
        if abs(places[list(shown)] - place).min() >= room:
            shown.add(k)
    panel.set_xticks([values[k] for k in sorted(shown)], [texts[k] for k in sorted(shown)])
