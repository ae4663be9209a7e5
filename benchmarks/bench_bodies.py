"""What a body in the model gains, and what training does."""

from collections.abc import Iterator

import numpy as np
from bodies import CASES, diffuse_around, measured_sphere, training_scores
from helpers import DATA, flat
from real_sound import true_error
from timing import Row


def rows() -> Iterator[Row]:
    """Yield the rows."""
    for name, (microphones, targets, body, reached) in CASES.items():
        sound, figures = diffuse_around(microphones, targets, body, 8), []
        for fir in (flat(microphones, targets, window=20, body=b) for b in (None, body)):
            figures += [10 * np.log10(fir.variance.mean()), true_error(fir, *sound)]
        result = "open air claims {:.1f}, makes {:.1f}; the body claims {:.1f}, makes {:.1f} dB"
        yield Row(name, result.format(*figures), f"{reached} dB", bool(figures[3] < reached + 0.5))
    if DATA.is_dir():
        plain, ours = measured_sphere(None), measured_sphere("rigid_sphere(0.0875)")
        yield Row(
            "The measured sphere", f"from {plain:.1f} to {ours:.1f} dB", "−21 dB", bool(ours < -21)
        )
        yield _training()


def _training() -> Row:
    scores = np.array([training_scores(index) for index in range(9)])
    made, variance, _, least_squares = scores.T
    behind = np.max(made - least_squares)
    excess = variance - made
    result = "makes {:.1f}, variance {:.1f}, expected {:.1f}, least squares {:.1f} dB".format(
        *scores.mean(axis=0)
    )
    result += f"; at worst {behind:+.2f} dB behind"
    result += f", variance {excess.min():+.1f} to {excess.max():+.1f} dB off"
    holds = behind < 0.2 and excess.min() >= -3 and excess.max() <= 4
    return Row("Training on office_line", result, "0.2 dB; −3 to +4 dB", bool(holds))
