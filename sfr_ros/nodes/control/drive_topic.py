"""The topic ``drive``, for a driver that does not run the controller itself."""

import threading

from rclpy.duration import Duration
from sensor_msgs.msg import PointCloud2

from sfr_ros.anc.design.noise_model import DesignedController
from sfr_ros.anc.design.secondary_paths import SecondaryPaths
from sfr_ros.anc.supervision.control_messages import Command, Status
from sfr_ros.anc.supervision.drive_sender import DriveSender
from sfr_ros.formats.messages.clouds import CloudEncoder
from sfr_ros.nodes.runtime.heartbeat import FAREWELL_SECONDS
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.nodes.runtime.subscriptions import STREAM_DEPTH
from sfr_ros.util.block import Block


class DriveTopic:
    """The frames' thread calls ``answer``, and the executor the rest."""

    def __init__(self, node: RigNode) -> None:
        #: There is one while the driver needs the drive.
        self.sender: DriveSender | None = None
        self._lock = threading.Lock()
        self._encoder = CloudEncoder()
        self._publisher = node.create_publisher(PointCloud2, "drive", STREAM_DEPTH)

    def use(self, paths: SecondaryPaths | None) -> None:
        """Send the drive for these paths, whose delays are the lead, or send none."""
        if self.sender and paths and self.sender.serves(paths):
            return
        sender = DriveSender(paths) if paths else None
        with self._lock:
            self._publish(self.sender.fade_out() if self.sender else None)
            self.sender = sender

    def obey(self, command: Command, plan: DesignedController | None) -> None:
        """Play the plan, as far as the command allows."""
        with self._lock:
            if self.sender:
                self.sender.obey(command, plan)

    def describe(self, status: Status) -> Status:
        """Return the driver's status, with that of any engine here."""
        with self._lock:
            return self.sender.describe(status) if self.sender else status

    def answer(self, frame: Block) -> None:
        """Publish the drive for a frame."""
        with self._lock:
            sender = self.sender
            if sender and sender.paths.fits(frame) and len(frame.audio) <= sender.lead:
                self._publish(sender.process(frame))

    def close(self) -> None:
        """Fade the drive out."""
        self.use(None)
        self._publisher.wait_for_all_acked(Duration(seconds=FAREWELL_SECONDS))

    def _publish(self, drive: Block | None) -> None:
        if drive:
            self._publisher.publish(self._encoder.encode(drive))
