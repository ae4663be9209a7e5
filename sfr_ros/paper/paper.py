"""The paper's whole evaluation."""

import multiprocessing
import os
import signal
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from sfr_ros.paper import experiments
from sfr_ros.paper.datasets import Responses
from sfr_ros.paper.report import Report
from sfr_ros.paper.runs import along_line, diffuse_runs, measured_runs, simulated_responses
from sfr_ros.util.children import die_with_parent
from sfr_ros.util.optional import require
from sfr_ros.util.progress import progress

#: Each worker holds up to 0.5 GiB.
_MOST_WORKERS = 4

Results = dict[str, list[dict[str, Any]]]


def run_study(folder: Path, runs: int, seed: int, data: Responses | None) -> Path:
    """Run every experiment, write the figures into ``folder``, and return the page's path."""
    require("matplotlib", "The figures", "apt install python3-matplotlib")
    data = data or simulated_responses()
    results: Results = defaultdict(list)
    context = multiprocessing.get_context("spawn")
    with (
        context.Pool(min(os.cpu_count() or 1, _MOST_WORKERS), _start_worker) as pool,
        progress(3 * runs + 1, "Experiments", "runs") as bar,
    ):
        # In order, so that the numbers do not depend on the workers' timing.
        for outcome in pool.imap(_call, _jobs(runs, seed, data)):
            for name, series in outcome.items():
                results[name].append(series)
            bar.update()
    report = Report(folder)
    _draw_simulated(report, results)
    report.geometry(data, next(measured_runs(data, 1, seed)).microphones)
    _draw_measured(report, results, data)
    return report.page(f"Means and 95% intervals over {runs} runs with seed {seed}.")


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    die_with_parent()


def _call(job: Callable[[], experiments.Outcome]) -> experiments.Outcome:
    return job()


def _jobs(runs: int, seed: int, data: Responses) -> Iterator[Callable[[], experiments.Outcome]]:
    for index, run in enumerate(measured_runs(data, runs, seed)):
        yield partial(experiments.measured, run, seed * runs + index)
        yield partial(experiments.room, index, seed)
    for run in diffuse_runs(runs, seed):
        yield partial(experiments.diffuse, run)
    yield partial(experiments.cross_frequency, seed)


def _draw_simulated(report: Report, results: Results) -> None:
    report.cross_frequency(results["cross_frequency"][0])
    window = "window W (samples)"
    for name, title, x, xlabel in (
        ("window_diffuse", "window (simulated diffuse field)", experiments.WINDOWS, window),
        ("window_room", "window (simulated room)", experiments.WINDOWS, window),
        ("snr", "SNR at W = 10 (simulated diffuse field)", experiments.SNRS, "SNR (dB)"),
        (
            "source_radius",
            "source radius (simulated diffuse field)",
            experiments.RADII,
            "radius a (m)",
        ),
        (
            "quadrature",
            "quadrature (simulated diffuse field)",
            experiments.QUADRATURES,
            "points Q (count)",
        ),
    ):
        report.curves(name, f"NMSE against {title}", x, results[name], xlabel, log=name != "snr")


def _draw_measured(report: Report, results: Results, data: Responses) -> None:
    def draw(name: str, title: str, x: Any, xlabel: str, **options: Any) -> None:
        report.curves(name, f"{title} ({data.label})", x, results[name], xlabel, **options)

    windows, along, first = experiments.MEASURED_WINDOWS, along_line(data), len(data.candidates)
    line = along[first:], "position along the line (m)"
    edges = along[:first].min(), along[:first].max()
    draw("measured_window", "NMSE against window", windows, "window W (samples)", log=True)
    draw("line", "NMSE along the line at W = 20", *line, marks=edges)
    variance = "error variance (dB re the field at the array)"
    draw("variance", "Predicted and empirical variance", *line, ylabel=variance, marks=edges)
    report.patterns(data.label, results["patterns"][0])
    lags, chosen = list(range(windows[-1])), "selected microphones (count)"
    draw(
        "samples_per_lag",
        "Samples per lag, selection 'paper'",
        lags,
        "lag (samples)",
        ylabel=chosen,
    )
    budgets = experiments.budgets(data.microphones)
    draw("budget", "NMSE against budget at W = 20", budgets, "budget K (samples)", log=True)
