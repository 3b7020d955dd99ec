"""The comparisons with peers as one picture."""

from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bench.report import quantity
from bench.results import Table

OURS, THEIRS, INK, FAINT = "#1f6fd0", "#b4bac2", "#1c2128", "#59636e"


def draw(tables: Sequence[Table], caption: str, path: Path) -> None:
    pairs = list(zip_longest(tables[::2], tables[1::2]))
    heights = [max(len(table.rows) for table in pair if table) for pair in pairs]
    figure = Figure(figsize=(13, 0.3 * sum(heights) + 0.8 * len(pairs) + 0.4), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.15, h_pad=0.1)
    grid = figure.add_gridspec(len(pairs), 2, height_ratios=heights, hspace=0.04, wspace=0.04)
    for index, table in enumerate(tables):
        _panel(figure.add_subplot(grid[divmod(index, 2)]), table, heights[index // 2])
    figure.supxlabel(
        f"Bars are medians; lines span the rounds. {caption}.", fontsize=9, color=FAINT
    )
    figure.savefig(path, dpi=130, facecolor="white")


def _panel(axes: Axes, table: Table, height: int) -> None:
    more_is_better = table.unit == "per second"
    rows = sorted(table.rows, key=lambda row: row.value, reverse=more_is_better)
    longest = max(max(row.rounds) for row in rows)
    noted = more_is_better and any(row.note for row in rows)  # such notes qualify the rate
    for place, row in enumerate(rows):
        ours = row.label.startswith("Tandemcache")
        axes.barh(place, row.value, height=0.68, color=OURS if ours else THEIRS)
        axes.hlines(place, min(row.rounds), max(row.rounds), color=INK, linewidth=0.9)
        text = quantity(row.value, table.unit)
        value = axes.text(max(row.rounds) + 0.02 * longest, place, text, va="center", color=INK)
        if noted:
            axes.annotate(
                row.note, (1, 0.5), (6, 0), xycoords=value, textcoords="offset points",
                va="center", fontsize=8, color=FAINT,
            )  # fmt: skip
    axes.set_yticks(range(len(rows)), [row.label for row in rows], color=INK)
    axes.set(xticks=[], xlim=(0, (1.9 if noted else 1.28) * longest), ylim=(height - 0.5, -0.5))
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.set_title(table.title, loc="left", fontweight="bold", fontsize=11, color=INK, pad=17)
    axes.annotate(
        "more is better" if more_is_better else "less is better",
        (0, 1), (0, 4), xycoords="axes fraction", textcoords="offset points",
        fontsize=9, color=FAINT,
    )  # fmt: skip
