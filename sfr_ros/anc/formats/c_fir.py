"""One filter of a controller's header, as the values of an ``sfr_fir``."""

from sfr_ros.anc.runtime.controller_filters import Fir

NO_FIR = "{0, 0, 0, 0, 0.0f, 0}"


def fir_values(fir: Fir, table: str, fixed_lags: int = 0) -> str:
    """Return them for the taps in the table of this name. No pose changes the last lags."""
    return f"{{{fir.delay}, {fir.lags}, {table}, 0, 0.0f, {fixed_lags}}}"
