"""What an exported controller takes for granted, in words."""

from sfr_ros.anc.runtime.controller import Controller, describe_forecast
from sfr_ros.formats.export.assumptions import listed, made_from


def controller_assumptions(controller: Controller, origin: str, rate: float) -> list[str]:
    """Return lines of plain ASCII on a controller that is called at this rate."""
    count = len(controller.microphones)
    return [
        made_from(origin),
        f"Rate: {rate:g} Hz. The controller is wrong at any other.",
        "The round trip from an output to the inputs must be that of the measured paths.",
        *filter(None, [controller.origin.caution]),
        f"Forecast for each target: {describe_forecast(controller)}.",
        "Units: pascals in, full scale out. Apply channels, sensitivity and gains first.",
        "It takes each input's DC offset away.",
        f"No output passes {controller.loop.limit:g}.",
        "Channel order, counting from 0, with positions in metres:",
        *listed("input", "microphone", controller.microphones),
        *(
            f"  input {k}: upstream sensor {k - count}"
            for k in range(count, controller.taps.shape[2])
        ),
        *listed("output", "loudspeaker", controller.loudspeakers),
        *(
            listed("middle of the range", "target", controller.targets)
            if controller.tracking
            else []
        ),
    ]
