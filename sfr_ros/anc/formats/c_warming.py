"""The part of a controller's header that follows a thermometer."""

from collections.abc import Iterable
from string import Template

from sfr_ros.anc.harm_limits import HARM, power_ratio
from sfr_ros.anc.runtime.controller import Controller
from sfr_ros.anc.runtime.controller_filters import Fir
from sfr_ros.anc.runtime.library import SOURCES
from sfr_ros.anc.runtime.warming import MOST_KELVIN, origins
from sfr_ros.formats.export.c_source import Part, initialiser, literal, renamed_source

#: The size of an ``sfr_design`` on a 32-bit processor.
DESIGN_FLOATS = 114
#: As in stretching.c: the multiplications for each tap, and for the weights of each lag.
_PRODUCTS_A_TAP = 21
_PRODUCTS_A_LAG = 480
_DEFINITIONS = Template("""\
$source

static const ${name}_origins ${name}_exported_origins = $fields;

""")
_STATE = Template("""\
    ${name}_air air;
    float air_taps[$taps];
""")
_WARM = Template("""\
/*
 * Say by how many kelvin the air is warmer than when the controller was designed, up to $most
 * either way. NaN changes nothing. Call it from one place, which ${name}_step may interrupt on the
 * same core, whenever the reading has changed by about 0.5 K. ${name}_reset forgets it.
 * It takes $products multiplications, and ${name}_step costs what it did.
 */
static inline void ${name}_warm(${name}_state *state, float kelvin)
{
    ${name}_write_air(&${name}_exported, &${name}_exported_origins, kelvin, &state->air,
        state->air_taps);
$renewing}

""")


def stretching_products(filters: Iterable[Fir]) -> int:
    """Return about how many multiplications it takes to stretch these."""
    return sum(_PRODUCTS_A_TAP * fir.rows.size + _PRODUCTS_A_LAG * fir.lags for fir in filters)


def c_warming(controller: Controller, filters: dict[str, Fir], name: str) -> Part:
    """Return what ``sfr_warm`` needs, and that function."""
    lags = origins(controller.loop)
    # The running feedback filter starts one lag late.
    lags["feedback"] -= 1
    fields = {
        **{part: literal(lags.get(part, 0)) for part in filters},
        "stretches_control": int("control" in lags),
        "most_kelvin": literal(MOST_KELVIN),
        "doubt": literal(1 - power_ratio(HARM.far_warmed_db - HARM.ceiling_db)),
    }
    source = renamed_source(SOURCES / "stretching.c", name, "/* The air */")
    taps = sum(fir.rows.size for fir in filters.values())
    return Part(
        definitions=_DEFINITIONS.substitute(name=name, source=source, fields=initialiser(fields)),
        members=_STATE.substitute(name=name, taps=taps),
        functions=_WARM.substitute(
            name=name,
            most=f"{MOST_KELVIN:g}",
            products=stretching_products(filters.values()),
            renewing=f"    {name}_renew_pose(state);\n" if controller.tracking else "",
        ),
        products=0,
        floats=taps + DESIGN_FLOATS,
    )
