"""A filter as one C99 header."""

import textwrap
from collections.abc import Iterable
from string import Template

import numpy as np

from sfr_ros.core.model.loudspeakers import leading_silence
from sfr_ros.core.stream.filter import Filter, drive_taps, factorise
from sfr_ros.core.stream.streaming import as_weights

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

/* Each past holds its frames twice, newest first, so that a window is never split. */
typedef struct {
$members} ${name}_state;

$functions
static inline void ${name}_reset(${name}_state *state)
{
    volatile unsigned char *byte = (volatile unsigned char *)state; /* or it becomes memset */
    for (unsigned long i = 0; i < sizeof *state; i++) byte[i] = 0;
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
    const long at = state->${part}_at = (state->${part}_at ? state->${part}_at : $size) - $channels;
    float *past = state->${part}_past + at, sum[$rank];
    for (int c = 0; c < $channels; c++) past[c] = past[c + $size] = in[c];
    for (long r = 0; r < $rank; r++) sum[r] = past[$first] * ${name}_${part}_weights[r];
    for (long k = 1; k < $count; k++)
        for (long r = 0; r < $rank; r++)
            sum[r] += past[$index] * ${name}_${part}_weights[k * $rank + r];
$output}
""")
_PLAIN = Template("    for (long p = 0; p < ${NAME}_TARGETS; p++) out[p] $assign sum[p];\n")
_MIXED = Template("""\
    for (long p = 0; p < ${NAME}_TARGETS; p++) {
        float value = 0.0f;
        for (long r = 0; r < $rank; r++) value += sum[r] * ${name}_${part}_mix[p * $rank + r];
        out[p] $assign value;
    }
""")


def c_header(fir: Filter, name: str, about: list[str]) -> str:
    """Return the header, whose names all start with ``name``."""
    sections = {"microphones": (len(fir.microphones), fir.samples, fir.weights)}
    if fir.loudspeakers:
        taps = drive_taps(fir)
        silence = leading_silence(taps)
        samples, weights = as_weights(taps[silence:])
        sections["drives"] = taps.shape[2], samples + (silence, 0), weights
    names = {"name": name, "NAME": name.upper()}
    members = functions = calls = ""
    inputs = products = size = 0
    for part, (channels, samples, weights) in sections.items():
        stages, past = factorise(weights, 0), (int(samples[:, 0].max()) + 1) * channels
        prefix, offsets = f"{name}_{part}", samples @ (channels, 1)
        tables = _table("float", f"{prefix}_weights", map(_literal, stages[0].T.ravel()))
        tables += "".join(
            _table("float", f"{prefix}_mix", map(_literal, s.ravel())) for s in stages[1:]
        )
        if sparse := not np.array_equal(offsets, np.arange(len(offsets))):
            kind = "unsigned short" if past < 2**16 else "unsigned long"
            tables += _table(kind, f"{prefix}_samples", map(str, offsets))
        values = {**names, "part": part, "rank": len(stages[0]), "assign": "+=" if inputs else "="}
        functions += _SECTION.substitute(
            values,
            tables=tables,
            size=past,
            channels=channels,
            count=len(offsets),
            first=offsets[0],
            index=f"{prefix}_samples[k]" if sparse else "k",
            output=(_MIXED if stages[1:] else _PLAIN).substitute(values),
        )
        members += f"    float {part}_past[{2 * past}];\n    long {part}_at;\n"
        calls += f"    {prefix}(state, in + {inputs}, out);\n"
        inputs, size = inputs + channels, size + 8 * past + 8
        products += sum(stage.size for stage in stages)
    return _HEADER.substitute(
        names,
        about="\n".join(f" * {line}" for line in about),
        inputs=inputs,
        targets=len(fir.targets),
        products=products,
        bytes=size,
        members=members,
        functions=functions,
        calls=calls,
    )


def _literal(value: float) -> str:
    # A subnormal is slow on many processors, and some compilers warn of it.
    return f"{value if abs(value) > 1e-30 else 0:.8e}f"


def _table(kind: str, name: str, values: Iterable[str]) -> str:
    lines = textwrap.fill(
        ", ".join(values),
        100,
        initial_indent="    ",
        subsequent_indent="    ",
        break_on_hyphens=False,
    )
    return f"static const {kind} {name}[] = {{\n{lines}\n}};\n"
