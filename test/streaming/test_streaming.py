import numpy as np
import pytest
import reference
from helpers import DISC, LARGE, RING, TARGETS, nmse, noise
from hypothesis import given
from hypothesis import strategies as st

import sfr_ros
from sfr_ros.estimator.convolution.kernels import Partitioned
from sfr_ros.estimator.filter import slice_targets, stages
from sfr_ros.streaming.continuity import Continuity
from sfr_ros.streaming.live import LiveFilter
from sfr_ros.util.block import Block

FIR = sfr_ros.design(RING, DISC, budget=50)
AUDIO = noise(3000)
cuts = st.lists(st.integers(0, len(AUDIO)), max_size=12).map(sorted)


@given(cuts, st.sampled_from([(np.float64, -250), (np.float32, -80)]))
def test_output_does_not_depend_on_how_the_input_is_cut(cuts, precision):
    stream = FIR.stream()
    output = np.vstack(
        [stream.process(part) for part in np.split(AUDIO.astype(precision[0]), cuts)]
    )
    assert nmse(output, reference.convolve(FIR.taps, AUDIO)) < precision[1]


def test_the_fast_path_is_thin_and_exact_enough():
    fir, audio = sfr_ros.design(*LARGE, window=20), noise(600, 50)
    assert sum(matrix.size for matrix in stages(fir)) < fir.taps.size / 5
    assert nmse(fir.stream().process(audio), reference.convolve(fir.taps, audio)) < -80


def test_a_budget_makes_the_products_smaller():
    full, small = (stages(sfr_ros.design(RING, TARGETS, budget=k)) for k in (None, 20))
    assert sum(m.size for m in small) * 4 == sum(m.size for m in full)


def test_a_wrong_shape_says_what_each_axis_means():
    with pytest.raises(sfr_ros.SfrError, match=r"\(samples, 8 microphones\)"):
        FIR.stream().process(AUDIO.T)


def run(live, start, stop, size=32):
    blocks = [Block(AUDIO[n : min(n + size, stop)], 8000, n) for n in range(start, stop, size)]
    return [live.process(block) for block in blocks]


def test_a_swap_to_a_longer_window_finds_its_history():
    live, longer = LiveFilter(), sfr_ros.design(RING, TARGETS, window=200)
    live.swap(FIR)
    run(live, 0, 1500)
    live.swap(longer, fade=80)
    output = np.vstack([block.audio for block in run(live, 1500, 1600)])
    assert nmse(output, reference.convolve(longer.taps, AUDIO)[1500:1600]) < -80


@pytest.mark.parametrize("size", [7, 32, 300])
def test_a_crossfade_is_linear_whatever_the_block_size(size):
    live, new = LiveFilter(), sfr_ros.design(RING, DISC, snr_db=0)
    live.swap(FIR)
    run(live, 0, 100)
    live.swap(new, fade=79)
    output = np.vstack([block.audio for block in run(live, 100, 400, size)])
    a, b = (reference.convolve(fir.taps, AUDIO)[100:400] for fir in (FIR, new))
    assert nmse(output, a + np.minimum(np.arange(1, 301) / 80, 1)[:, None] * (b - a)) < -80


def test_slices_together_are_the_whole():
    parts = [slice_targets(FIR, i, 4).stream().process(AUDIO) for i in range(4)]
    assert nmse(np.hstack(parts), FIR.stream().process(AUDIO)) < -120


@pytest.mark.parametrize(
    ("firsts", "places"),
    [
        ([50, 60, 80, 70, 80, 60, 90], "first next gap out_of_order repeated repeated next"),
        ([50, 60, 70, 50, 60], "first next next restart next"),
        ([0, 90, 100, 110, 120, 90], "first gap next next next restart"),
        ([0, 9000, 20, 30], "first gap restart next"),
    ],
)
def test_each_block_is_placed_by_its_counter(firsts, places):
    continuity = Continuity()
    found = [continuity.place(Block(AUDIO[:10], 8000, first)).value for first in firsts]
    assert found == places.split()


LONG = sfr_ros.design(RING, TARGETS[:2], window=700)
LONG_OUTPUT = reference.convolve(LONG.taps, AUDIO)


@given(st.lists(st.tuples(st.integers(0, 900), st.integers(1, 6)), min_size=1), st.booleans())
def test_a_long_filter_adds_no_delay_at_any_block_size(runs, fast):
    cuts = np.cumsum([size for size, repeats in runs for _ in range(repeats)])
    stream, audio = LONG.stream(), AUDIO.astype(np.float32 if fast else float)
    output = np.vstack([stream.process(part) for part in np.split(audio, cuts)])
    assert nmse(output, LONG_OUTPUT) < (-80 if fast else -250)


@pytest.mark.parametrize("size", [5, 32, 100])
def test_a_long_filter_keeps_history_fades_and_gaps(size):
    live, short = LiveFilter(), sfr_ros.design(RING, TARGETS[:2])
    live.swap(short)
    run(live, 0, 1000, size)
    live.swap(LONG, fade=79)
    output = np.vstack([block.audio for block in run(live, 1000, 1500, size)])
    old, ramp = reference.convolve(short.taps, AUDIO)[1000:1500], np.arange(1, 501)[:, None] / 80
    assert nmse(output, old + np.minimum(ramp, 1) * (LONG_OUTPUT[1000:1500] - old)) < -80
    assert isinstance(live._running.of_noise.form, Partitioned)
    blocks = run(live, 1600, 3000, size)
    assert (
        nmse(np.vstack([b.audio for b in blocks]), reference.convolve(LONG.taps, AUDIO[1600:]))
        < -80
    )
    assert all((block.variance[0] == 1) == (block.first_sample < 2299) for block in blocks)


def test_a_moved_target_fades_and_says_where_it_is():
    live, old, new = LiveFilter(), *(sfr_ros.design(RING, TARGETS + shift) for shift in (0, 0.02))
    live.swap(old)
    run(live, 0, 100)
    live.swap(new, fade=79)
    blocks = run(live, 100, 400)
    a, b = (reference.convolve(fir.taps, AUDIO)[100:400] for fir in (old, new))
    output = np.vstack([block.audio for block in blocks])
    assert nmse(output, a + np.minimum(np.arange(1, 301) / 80, 1)[:, None] * (b - a)) < -80
    assert all(block.positions is new.targets for block in blocks)
    assert (blocks[0].variance > old.variance + 0.02).all()
    assert blocks[-1].variance is new.variance
