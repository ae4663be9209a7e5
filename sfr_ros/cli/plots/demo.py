"""The demo's picture: the true and the reconstructed field."""

import numpy as np

from sfr_ros.cli.plots.body import draw_body
from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.block import Block
from sfr_ros.util.figure import figure, label_plane, widest_axes
from sfr_ros.util.levels import nmse_db


def plot_field(
    path: PathLike,
    microphones: np.ndarray,
    body: Propagation,
    pairs: list[tuple[Block, np.ndarray]],
) -> None:
    """Draw the latest (estimate, true audio) pairs: one instant in space, one target in time."""
    last = pairs[-1][0]
    targets = np.asarray(last.positions)
    pairs = [pair for pair in pairs if pair[0].same_points(last)]
    estimate = np.concatenate([block.audio for block, _ in pairs])
    truth = np.concatenate([audio for _, audio in pairs])
    shown = slice(-int(0.04 * last.sample_rate), None)
    instant = int(np.argmax(truth[shown].std(axis=1)))
    fields = {"True": truth[shown][instant], "Reconstructed": estimate[shown][instant]}
    target = int(np.argmin(np.linalg.norm(targets - targets.mean(axis=0), axis=1)))
    plane, peak = widest_axes(np.vstack([microphones, targets])), np.abs(fields["True"]).max()
    with figure(path, 12, 3.7) as drawing:
        *maps, trace = drawing.subplots(1, 3, gridspec_kw={"width_ratios": [1, 1, 1.6]})
        for axes, (name, field) in zip(maps, fields.items(), strict=True):
            style = {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak, "marker": "s", "s": 75}
            dots = axes.scatter(*targets[:, plane].T, c=field, **style)
            axes.plot(*microphones[:, plane].T, "ko", label="microphones")
            axes.set_title(f"{name} field")
            draw_body(axes, body, plane)
            label_plane(axes, plane)
        maps[0].legend(loc="lower left", fontsize=7, handletextpad=0)
        drawing.colorbar(dots, ax=maps, label="pressure (Pa)", shrink=0.85)
        time = 1e3 * np.arange(len(truth[shown])) / last.sample_rate
        trace.plot(time, truth[shown, target], "k", label="true")
        trace.plot(time, estimate[shown, target], "--", color="tab:red", label="reconstructed")
        trace.axvline(time[instant], color="grey", linestyle=":", label="instant at left")
        title = f"Middle target (NMSE of all: {nmse_db(estimate, truth):.1f} dB)"
        trace.set(xlabel="time (ms)", ylabel="pressure (Pa)", title=title)
        trace.margins(y=0.2)
        trace.legend(loc="upper center", ncol=3, fontsize=8)
