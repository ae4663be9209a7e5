"""A closed loop in the simulation, saved as the bag that a recorder would write."""

import numpy as np
import pytest

from sfr_ros.anc.runtime.engine_types import Program
from sfr_ros.anc.sources.engine_simulation import EngineSimulation
from sfr_ros.formats.messages.cdr import Writer
from sfr_ros.formats.messages.clouds import CLOUD_TYPE, CloudEncoder
from sfr_ros.sources.conditioning import Conditioner

_START = 1_700_000_000 * 10**9
_POSES = "geometry_msgs/msg/PoseArray"


def _pose_array(stamp, targets):
    writer = Writer()
    writer.scalars("iI", *divmod(stamp, 10**9))
    writer.string("mic_array")
    writer.scalars("I", len(targets))
    for target in targets:
        writer.scalars("d" * 7, *target, 0, 0, 0, 1)
    return bytes(writer.raw)


def record_run(path, rig, controller, silent_seconds, seconds):
    """Write the bag. Return its frames, and the true targets with no control and with."""
    rosbag2, typesys = (pytest.importorskip(f"rosbags.{n}") for n in ("rosbag2", "typesys"))
    rig = rig.changed({"source.type": "simulation", "control.broadband": True, "block_size": 128})
    source, encoder, kept = EngineSimulation(rig), CloudEncoder(), []
    callback, undisturbed = source.callback, source.simulation.at_targets(rig.targets)[0]
    callback.offer(Program(controller.loop, source.wiring(), controller.tracking))
    with rosbag2.Writer(path, version=8) as writer:
        store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
        frames = writer.add_connection("/mic_frames", CLOUD_TYPE, typestore=store)
        poses = writer.add_connection("/targets", _POSES, typestore=store)
        for frame in Conditioner(rig, upstream=True).frames(source.blocks()):
            frame = frame._replace(stamp=_START + 125_000 * frame.first_sample)
            end = frame.time_of(frame.end)
            writer.write(frames, end, encoder.encode(frame))
            if (targets := source.tracked(frame.end)) is not None:
                callback.move(targets)
                writer.write(poses, end, _pose_array(end, targets))
            after = source.truth(frame.without_upstream())().audio
            kept.append((frame.audio, undisturbed.hear(frame.first_sample, len(after)), after))
            if frame.end >= 8000 * silent_seconds:
                callback.permit(2**62, controller.loop.limit)
            if frame.end >= 8000 * (silent_seconds + seconds):
                return [np.vstack(part) for part in zip(*kept, strict=True)]
