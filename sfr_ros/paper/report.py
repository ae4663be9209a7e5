"""Each figure as a PNG, with its numbers as CSV, and the page that shows them all."""

import csv
import html
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import t as student

from sfr_ros.formats.outputs import foreign_file, refuse_foreign
from sfr_ros.paper import methods
from sfr_ros.paper.datasets import Responses
from sfr_ros.paper.runs import RATE
from sfr_ros.util.atomic import replacing
from sfr_ros.util.figure import draw_selection, figure, label_plane

_MAKER = "sfr paper"
_FIGURES = (
    *("cross_frequency", "window_diffuse", "window_room", "snr", "source_radius", "quadrature"),
    *("geometry", "measured_window", "line", "variance", "patterns", "samples_per_lag", "budget"),
)
#: One colour and marker a method, throughout. The colours are Okabe and Ito's.
_STYLES = {
    methods.PROPOSED: ("#D55E00", "o"),
    methods.SPATIAL: ("#999999", "s"),
    methods.FULL: ("#000000", ""),
    methods.CAUSAL: ("#0072B2", "^"),
    methods.NON_CAUSAL: ("#56B4E9", "v"),
    methods.TRUNCATED: ("#009E73", "D"),
    "paper": ("#E69F00", "o"),
    "best": ("#882255", "s"),
    "recent": ("#332288", "^"),
    "random": ("#999933", "v"),
    "empirical": ("#D55E00", ""),
    "predicted": ("#CC79A7", ""),
}


class Report:
    """A folder of figures."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._titles: dict[str, str] = {}

    def curves(
        self,
        name: str,
        title: str,
        x: Sequence[float] | np.ndarray,
        runs: list[dict[str, Any]],
        xlabel: str,
        ylabel: str = "NMSE (dB)",
        log: bool = False,
        marks: Iterable[float] = (),
    ) -> None:
        """Draw each series' mean over ``runs``, with its 95% interval."""
        rows, order = [], np.argsort(x)
        x = np.asarray(x)[order]
        with figure(self._folder / f"{name}.png", 8.4, 4.4) as drawing:
            axes = drawing.subplots()
            for index, series in enumerate(runs[0]):
                values = np.array([run[series] for run in runs])[:, order]
                mean = values.mean(axis=0)
                half = (
                    student.ppf(0.975, len(runs) - 1)
                    * values.std(axis=0, ddof=1)
                    / len(runs) ** 0.5
                )
                colour, marker = _STYLES.get(series) or (_shade(index / len(runs[0])), ".")
                style = {"color": colour, "marker": marker * (len(x) <= 20), "markersize": 4}
                axes.plot(x, mean, label=series, **style)
                axes.fill_between(x, mean - half, mean + half, color=colour, alpha=0.2, linewidth=0)
                rows += [
                    (series, *row) for row in zip(x, mean, mean - half, mean + half, strict=True)
                ]
            for index, mark in enumerate(marks):
                label = None if index else "edge of the array"
                axes.axvline(mark, color="k", linestyle="--", linewidth=0.8, label=label)
            axes.set(title=title, xlabel=xlabel, ylabel=ylabel, xscale="log" if log else "linear")
            if log or np.issubdtype(x.dtype, np.integer):
                axes.set_xticks(x)
                axes.set_xticklabels(
                    [f"{value:.4g}" if value >= 10 else f"{value:.2g}" for value in x], fontsize=8
                )
                axes.minorticks_off()
            axes.grid(alpha=0.3)
            axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize=9)
        self._table(name, title, ["series", xlabel, f"mean {ylabel}", "low 95%", "high 95%"], rows)

    def cross_frequency(self, maps: dict[str, np.ndarray]) -> None:
        """Draw the covariance between the bins of two microphones, for each window."""
        title, rows = "Cross-frequency covariance of microphones 1 and 2 (simulated room)", []
        with figure(self._folder / "cross_frequency.png", 12, 4) as drawing:
            panels = drawing.subplots(1, len(maps))
            for axes, (window, size) in zip(panels, maps.items(), strict=True):
                hertz = np.arange(len(size)) * RATE / int(window)
                image = axes.pcolormesh(hertz, hertz, size, vmin=0, vmax=1, shading="nearest")
                axes.set(
                    xlabel="frequency at microphone 2 (Hz)", title=f"W = {window}", aspect="equal"
                )
                axes.set(ylabel="frequency at microphone 1 (Hz)", xlim=(0, 2000), ylim=(0, 2000))
                shown = np.flatnonzero(hertz <= 2400)
                rows += [(window, hertz[k], hertz[j], size[k, j]) for k in shown for j in shown]
            drawing.colorbar(image, ax=panels, label="magnitude (share of the maximum)", shrink=0.8)
            drawing.suptitle(title)
        self._table("cross_frequency", title, ["W", "f1 (Hz)", "f2 (Hz)", "magnitude"], rows)

    def geometry(self, data: Responses, microphones: np.ndarray) -> None:
        """Draw the candidates, one run's microphones and the targets, from above and the side."""
        title = f"Geometry ({data.label})"
        groups = (
            ("candidate microphones", data.candidates, {"color": "#BBBBBB", "marker": "o"}),
            ("microphones of the first run", microphones, {"color": "k", "marker": "x"}),
            ("targets", data.targets, {"color": "#D55E00", "marker": "."}),
        )
        with figure(self._folder / "geometry.png", 11, 3.8) as drawing:
            for axes, plane in zip(drawing.subplots(1, 2), ((0, 1), (0, 2)), strict=True):
                for label, points, style in groups:
                    axes.plot(*points[:, plane].T, linestyle="", markersize=4, label=label, **style)
                label_plane(axes, plane)
                axes.set_adjustable("datalim")
            axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize=9)
            drawing.suptitle(title)
        rows = [(label, *point) for label, points, _ in groups for point in points]
        self._table("geometry", title, ["group", "x (m)", "y (m)", "z (m)"], rows)

    def patterns(self, label: str, chosen: dict[str, list[np.ndarray]]) -> None:
        """Draw each method's samples at the smallest, a middle and the largest budget."""
        title, rows = f"Selected samples in the first run ({label})", []
        with figure(self._folder / "patterns.png", 11, 11) as drawing:
            grid = drawing.subplots(len(chosen), 3)
            for panels, (name, each) in zip(grid, chosen.items(), strict=True):
                window, count = each[-1].max(axis=0) + 1
                for axes, samples in zip(panels, (each[0], each[4], each[-1]), strict=True):
                    draw_selection(axes, samples, window, count, _STYLES[name][0])
                    axes.set_title(f"{name}, K = {len(samples)}")
                    rows += [(name, len(samples), *sample) for sample in samples]
            drawing.suptitle(title)
        self._table("patterns", title, ["selection", "K", "lag (samples)", "microphone"], rows)

    def page(self, method: str) -> Path:
        """Write index.html, and return its path."""
        parts = [
            '<!doctype html><html lang="en"><meta charset="utf-8"><title>sfr paper</title>',
            "<style>body{font-family:sans-serif;max-width:62em;margin:2em auto}img{max-width:100%}",
            "</style><h1>Causal Spatio-Temporal Sound Field Reconstruction</h1>",
            "<p>The experiments of Sundström, Tronarp, Lindström and Jakobsson, run with sfr_ros.",
            f"{html.escape(method)}</p>",
        ]
        for name, title in self._titles.items():
            text = html.escape(title)
            parts.append(f'<h2>{text}</h2><img src="{name}.png" alt="{text}">')
            parts.append(f'<p><a href="{name}.csv">The numbers</a></p>')
        with replacing(self._folder / "index.html") as scratch:
            scratch.write_text("\n".join([*parts, "</html>\n"]), encoding="utf-8")
        return self._folder / "index.html"

    def _table(
        self, name: str, title: str, header: list[str], rows: Iterable[Sequence[Any]]
    ) -> None:
        assert name in _FIGURES, "check_folder must know every figure"
        self._titles[name] = title
        path = self._folder / f"{name}.csv"
        with replacing(path) as scratch, open(scratch, "w", newline="", encoding="utf-8") as file:
            cells = ([f"{v:.5g}" if isinstance(v, float) else v for v in row] for row in rows)
            csv.writer(file).writerows([header, *cells])


def _shade(position: float) -> tuple[float, ...]:
    """Return a colour for one of a series of budgets, apart from those of the methods."""
    from matplotlib import cm

    return tuple(cm.viridis(position))


def check_folder(folder: Path) -> None:
    """Refuse a folder in which the report would replace a file that no earlier one lists."""
    page = folder / "index.html"
    refuse_foreign(_MAKER, [page])
    earlier = page.read_text("utf-8", "replace") if page.exists() else ""
    for file in (folder / f"{name}.{kind}" for name in _FIGURES for kind in ("png", "csv")):
        if file.exists() and f'"{file.name}"' not in earlier:
            raise foreign_file(_MAKER, file)
