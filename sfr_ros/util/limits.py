"""Sizes past which input is refused, before anything is allocated for it."""

from sfr_ros.util.errors import SfrError

MICROPHONES = 1024
LOUDSPEAKERS = 64
TARGETS = 100_000
WINDOW = 4096
#: The silence before a loudspeaker's path, which may be a window long itself.
ROUND_TRIP_SECONDS = 1.1
BLOCK = 65_536
#: Pressure samples in one message: 64 MiB.
CLOUD_VALUES = 2**24
#: Entries of the tap array, window x targets x microphones: 512 MiB.
TAPS = 2**26
#: Samples in one factorisation. Its matrix takes 800 MiB.
SOLVED_SAMPLES = 10_240
#: Samples of a design with no budget, which needs no such matrix.
ALL_SAMPLES = 2**17
#: Candidates for the methods that factorise all of them many times.
RELAXED_SAMPLES = 4096
#: Entries of any one working array of a design.
WORKING_VALUES = 2**26
#: A noise controller's sensors x loudspeakers, that times its window, and its targets.
CONTROL_PAIRS = 128
CONTROL_TAPS = 2**16
CONTROL_TARGETS = 32
#: Microphones, or loudspeakers, whose places are chosen at once.
PLACED = 64
QUADRATURE_POINTS = 64_000
#: Pascals. Ten atmospheres is no sound, and below it float32 sums cannot overflow.
PRESSURE = 1e6
TEXT_BYTES = 16 * 2**20
ARCHIVE_BYTES = 2**30


def require_at_most(count: float, limit: int, what: str, fix: str) -> None:
    """Refuse ``count`` of ``what`` if it is past ``limit``."""
    if count > limit:
        raise SfrError(f"{what} is {count:,.0f}, and the limit is {limit:,}. {fix}")
