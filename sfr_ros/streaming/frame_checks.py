"""Whether a frame fits a filter."""

from sfr_ros.estimator.filter import Filter, loudspeaker_count
from sfr_ros.util import limits
from sfr_ros.util.block import Block, same_rate
from sfr_ros.util.errors import FrameError


def check_frame(block: Block, fir: Filter | None) -> None:
    """Raise ``FrameError`` for a block that ``fir`` cannot take, or that no filter could."""
    if block.loudspeakers > limits.LOUDSPEAKERS:
        raise FrameError("too_large", f"The limit is {limits.LOUDSPEAKERS} loudspeakers.")
    if fir is None:
        if block.audio.shape[1] > limits.MICROPHONES:
            raise FrameError("too_large", f"The limit is {limits.MICROPHONES} channels.")
        return
    count, channels = block.split()[0].shape
    drives = loudspeaker_count(fir)
    if drives not in (0, block.loudspeakers):
        raise FrameError(
            "wrong_channels",
            f"Frames have {block.loudspeakers} loudspeakers, but the filter is for {drives}. "
            "Give the driver and the filter the same geometry.loudspeakers.",
        )
    if channels != len(fir.microphones):
        raise FrameError(
            "wrong_channels",
            f"Frames have {channels} channels, but the filter is for {len(fir.microphones)} "
            "microphones. Give the driver and the filter the same geometry.microphones.",
        )
    if not same_rate(block.sample_rate, fir.sample_rate):
        raise FrameError(
            "wrong_rate",
            f"Frames have a sample rate of {block.sample_rate:g} Hz, but the filter is for "
            f"{fir.sample_rate:g} Hz. Give the driver and the filter the same sample_rate.",
        )
    if count * len(fir.targets) > limits.CLOUD_VALUES:
        raise FrameError(
            "too_large",
            f"Blocks of {count} samples at {len(fir.targets)} targets pass the limit of "
            f"{limits.CLOUD_VALUES:,} values a message. Lower block_size, or use slices.",
        )
