"""The objects that selection wires together, with real workers and no ROS."""

import queue

import pytest
from helpers import RING, TARGETS, write_rig

from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.formats.stored.filter_file import decode_filter
from sfr_ros.nodes.runtime.health import Health
from sfr_ros.nodes.selection.design_queue import DesignQueue
from sfr_ros.nodes.selection.scene_adapter import SceneAdapter
from sfr_ros.paper.runs import room_run
from sfr_ros.streaming.input_monitor import InputMonitor
from sfr_ros.util.block import Block
from sfr_ros.util.worker import Worker


@pytest.fixture
def health():
    return Health(lambda level, text: None)


@pytest.fixture
def worker():
    """A worker whose ``finish`` runs the callback of its next job."""
    posted = queue.SimpleQueue()
    worker = Worker(posted.put, "sfr_ros.nodes.selection.jobs")
    worker.finish = lambda: posted.get(timeout=60)()
    yield worker
    worker.close()


def test_a_design_is_published_and_its_caller_told(worker, health, tmp_path):
    published, lines, replies = [], [], []
    designing = DesignQueue(worker, health, published.append, lines.append)
    designing.request(read_rig(write_rig(tmp_path)).problem(), (3,), ("sender",))
    designing.when_done(lambda *reply: replies.append(reply))
    assert designing.report()["state"] == "designing"
    worker.finish()
    assert len(decode_filter(published[0])[0].samples) == 70
    assert (replies, designing.report()["state"]) == ([(True, lines[0])], "idle")


@pytest.mark.parametrize(("change", "adopted"), [({"window": 12}, 1), ({"adapt": False}, 0)])
def test_a_scene_is_adopted_only_while_it_holds(worker, health, tmp_path, change, adopted):
    pytest.importorskip("rir_generator")
    rig, listening, scenes = (
        read_rig(write_rig(tmp_path, adapt=True, window=20)),
        InputMonitor(),
        [],
    )
    heard = room_run(0, 0, 12000, targets=TARGETS).heard()
    listening.hear(Block(heard, 8000, 0, positions=RING))
    adapting = SceneAdapter(worker, health, listening, scenes.append)
    adapting.follow(rig)
    adapting.poll(rig.problem(), ())
    adapting.follow(rig.changed(change))
    worker.finish()
    assert (len(scenes), adapting.scene is not None) == (adopted, adopted)
    assert adapting.scene_for(rig.changed({"speed_of_sound": 300})) is None
