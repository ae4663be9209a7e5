"""The heavy work of broadband control, and the child process that runs it. Imports no ROS."""

from functools import partial

from sfr_ros.anc.design import noise_model
from sfr_ros.util.worker import serve_jobs


class Jobs:
    """What a worker can be asked for, by the name of the method."""

    learn = staticmethod(noise_model.learn)
    plan = staticmethod(noise_model.plan)
    interim_plan = staticmethod(partial(noise_model.plan, is_interim=True))

    def ready(self) -> None:
        """Do nothing, which starts the process."""


if __name__ == "__main__":
    serve_jobs(Jobs(), "Lower control.window.")
