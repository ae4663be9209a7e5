"""What bad input raises, and help in wording it."""

import difflib
from collections.abc import Iterable


class SfrError(ValueError):
    """Input that cannot be used. The message names the cause and the fix."""


class UnavailableError(SfrError):
    """A device is absent or busy, so a later try may work with the same input."""


class FrameError(SfrError):
    """A message or block that cannot be used. ``kind`` names the fault for diagnostics."""

    def __init__(self, kind: str, message: str) -> None:
        super().__init__(message)
        self.kind = kind


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" for the closest known word, or "" if none is close."""
    close = difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0.75)
    return f" Did you mean '{close[0]}'?" if close else ""


def excerpt(value: object) -> str:
    """Quote a user's value on one short line."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."
