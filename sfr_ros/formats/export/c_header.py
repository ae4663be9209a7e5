"""A filter as one C99 header."""

from string import Template
from typing import NamedTuple

import numpy as np

from sfr_ros.estimator.convolution.stream import as_weights
from sfr_ros.estimator.filter import Filter, drive_taps, factorise
from sfr_ros.estimator.model.loudspeakers import leading_silence
from sfr_ros.formats.export.c_source import comment, floats, loops_source, table

_HEADER = Template("""\
/*
$about
 *
 * Call ${name}_reset once, then ${name}_step for each sample. Neither allocates, blocks or calls a
 * library. A step takes $products multiplications, and the state $bytes bytes.
 */
#ifndef ${NAME}_FILTER_H
#define ${NAME}_FILTER_H

#define ${NAME}_INPUTS $inputs
#define ${NAME}_TARGETS $targets

$loops

typedef struct {
$members} ${name}_state;

$functions
static inline void ${name}_reset(${name}_state *state)
{
    ${name}_clear(state, sizeof *state);
}

/* in and out must not overlap. */
static inline void ${name}_step(${name}_state *state, const float *in, float *out)
{
$calls}

#endif
""")
_SECTION = Template("""\
${tables}
static inline void ${name}_${part}(${name}_state *state, const float *in, float *out)
{
    const float *past = ${name}_push(state->${part}_past, &state->${part}_at, $size, in, $channels);
    float sum[$rank];
$sums$output}
""")
_CONSECUTIVE = Template("""\
    for (long r = 0; r < $rank; r++)
        sum[r] = ${name}_dot(${name}_${part}_weights + r * $count, past + $first, $count);
""")
_SELECTED = Template("""\
    for (long r = 0; r < $rank; r++) sum[r] = past[$first] * ${name}_${part}_weights[r];
    for (long k = 1; k < $count; k++)
        for (long r = 0; r < $rank; r++)
            sum[r] += past[${name}_${part}_samples[k]] * ${name}_${part}_weights[k * $rank + r];
""")
_PLAIN = Template("    for (long p = 0; p < ${NAME}_TARGETS; p++) out[p] $assign sum[p];\n")
_MIXED = Template("""\
    for (long p = 0; p < ${NAME}_TARGETS; p++) {
        float value = 0.0f;
        for (long r = 0; r < $rank; r++) value += sum[r] * ${name}_${part}_mix[p * $rank + r];
        out[p] $assign value;
    }
""")


class _Section(NamedTuple):
    """The function for one kind of input, the floats of its past, and its multiplications."""

    part: str
    channels: int
    code: str
    past: int
    products: int


def c_header(fir: Filter, name: str, about: list[str]) -> str:
    """Return the header, whose names all start with ``name``."""
    sections = [_section(name, "microphones", len(fir.microphones), fir.samples, fir.weights)]
    if fir.loudspeakers:
        taps = drive_taps(fir)
        silence = leading_silence(taps)
        samples, weights = as_weights(taps[silence:])
        sections.append(_section(name, "drives", taps.shape[2], samples + (silence, 0), weights))
    starts = np.cumsum([0] + [each.channels for each in sections])
    return _HEADER.substitute(
        name=name,
        NAME=name.upper(),
        about=comment(about),
        inputs=starts[-1],
        targets=len(fir.targets),
        products=sum(each.products for each in sections),
        bytes=sum(4 * each.past + 8 for each in sections),
        loops=loops_source(name),
        members="".join(
            f"    float {each.part}_past[{each.past}];\n    long {each.part}_at;\n"
            for each in sections
        ),
        functions="".join(each.code for each in sections),
        calls="".join(
            f"    {name}_{each.part}(state, in + {start}, out);\n"
            for each, start in zip(sections, starts, strict=False)
        ),
    )


def _section(
    name: str, part: str, channels: int, samples: np.ndarray, weights: np.ndarray
) -> _Section:
    first_stage, *mixes = factorise(weights, 0)
    size = (int(samples[:, 0].max()) + 1) * channels
    offsets = samples @ (channels, 1)
    consecutive = bool((np.diff(offsets) == 1).all())
    prefix = f"{name}_{part}"
    tables = floats(f"{prefix}_weights", first_stage if consecutive else first_stage.T)
    tables += "".join(floats(f"{prefix}_mix", mix) for mix in mixes)
    if not consecutive:
        kind = "unsigned short" if size < 2**16 else "unsigned long"
        tables += table(kind, f"{prefix}_samples", map(str, offsets))
    values = {
        "name": name,
        "NAME": name.upper(),
        "part": part,
        "rank": len(first_stage),
        "count": len(offsets),
        "first": offsets[0],
        "assign": "=" if part == "microphones" else "+=",
    }
    code = _SECTION.substitute(
        values,
        tables=tables,
        size=size,
        channels=channels,
        sums=(_CONSECUTIVE if consecutive else _SELECTED).substitute(values),
        output=(_MIXED if mixes else _PLAIN).substitute(values),
    )
    return _Section(
        part, channels, code, 2 * size, sum(each.size for each in (first_stage, *mixes))
    )
