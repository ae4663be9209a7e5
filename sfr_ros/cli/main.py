"""The ``sfr`` command."""

import importlib
import os
import signal
import sys
from collections.abc import Sequence

from sfr_ros import __version__

_COMMANDS = {
    "demo": "Run the nodes on a simulation, and show the live error.",
    "devices": "List the sound cards that can record.",
    "place": "Choose where the microphones and the loudspeakers go, and write the rig.",
    "design": "Precompute a filter, and print the model's error.",
    "reconstruct": "Estimate the pressure at the targets from an audio file or a bag.",
    "tune": "Write a rig whose gains, scene, window and noise level suit a recording.",
    "calibrate": "Estimate each channel's gain and polarity from ordinary sound.",
    "evaluate": "Give a recording's expected error and any attenuation, and check its channels.",
    "learn": "Learn the spectrum and directions of a recording, for later designs.",
    "train": "Fit a filter to temporary microphones at the targets.",
    "paths": "Measure each loudspeaker's response at the microphones.",
    "controller": "Design a noise controller, and forecast how much quieter it makes it.",
    "simulate": "Rehearse noise control in a simulated room, with no ROS and no hardware.",
    "export": "Write a filter or a controller as a C header, or a filter for a convolver.",
    "paper": "Run the paper's experiments.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand, and return the exit status."""
    argv = sys.argv[1:] if argv is None else argv
    # Within an import, a KeyboardInterrupt may come out as any other error.
    on_interrupt = signal.signal(signal.SIGINT, lambda *_: os._exit(128 + signal.SIGINT))
    import argparse
    import logging

    from sfr_ros.util.children import limit_blas_threads
    from sfr_ros.util.errors import SfrError

    parser = argparse.ArgumentParser(prog="sfr", description="Virtual microphones for ROS 2.")
    parser.add_argument("--version", action="version", version=f"sfr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    limit_blas_threads()
    logging.basicConfig(format="sfr: warning: %(message)s")
    # As an exception, so that children are ended and half-written files removed.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    try:
        for name, summary in _COMMANDS.items():
            command = commands.add_parser(name, help=summary, description=summary)
            if name in argv[:1]:
                module = importlib.import_module(f"sfr_ros.cli.{name}")
                module.configure(command)
        signal.signal(signal.SIGINT, on_interrupt)
        arguments = parser.parse_args(argv)
        status = module.run(arguments) or 0
        sys.stdout.flush()
    except SfrError as error:
        print(f"sfr: {error}", file=sys.stderr)
        return 1
    except MemoryError:
        print("sfr: Out of memory. Set a budget, or use a smaller rig or window.", file=sys.stderr)
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except OSError as error:
        print(f"sfr: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        return 128 + signal.SIGINT
    return status
