"""``sfr devices``."""

import argparse

from sfr_ros.sources.card.devices import input_devices, list_devices


def configure(parser: argparse.ArgumentParser) -> None:
    """There are no arguments."""


def run(arguments: argparse.Namespace) -> None:
    """Print what ``source.device`` can name."""
    print(list_devices(input_devices()))
