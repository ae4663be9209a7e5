"""One subscription served by a thread and a wait set of its own.

The stock executor rebuilds its wait set for every message, which costs more than the filter
does. This is the only file that uses ``rclpy.impl``. Where that differs, ``available`` says no
and the stock executor does the work.
"""

import os
import threading
from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import CallbackGroup

_WAKE_NANOSECONDS = 100_000_000


class HiddenFromExecutor(CallbackGroup):
    """A callback group whose subscriptions the executor never serves."""

    def can_execute(self, entity: Any) -> bool:
        """Tell the executor to leave the subscription out of its wait set."""
        return False

    def beginning_execution(self, entity: Any) -> bool:
        """Refuse the executor the callback."""
        return False

    def ending_execution(self, entity: Any) -> None:
        """Do nothing, since the executor never runs the callback."""


def _wait_set(context: Any) -> Any:
    from rclpy.impl.implementation_singleton import rclpy_implementation

    return rclpy_implementation.WaitSet(1, 0, 0, 0, 0, 0, context.handle)


def available(context: Any) -> bool:
    """Whether this rclpy has the internals that the thread needs, and their use is allowed."""
    try:
        from rclpy.impl.implementation_singleton import rclpy_implementation

        wait_set = _wait_set(context)
        found = [wait_set.clear_entities, wait_set.add_subscription, wait_set.wait]
        found.append(rclpy_implementation.Subscription.take_message)
    except (ImportError, AttributeError, TypeError):
        return False
    return all(map(callable, found)) and not os.environ.get("SFR_STOCK_EXECUTOR")


class SubscriptionThread:
    """Calls ``callback`` with each message of a subscription that the executor leaves alone."""

    def __init__(self, context: Any, subscription: Any, callback: Callable[[Any], None]) -> None:
        self._running = True
        arguments = _wait_set(context), subscription, callback
        self._thread = threading.Thread(target=self._run, args=arguments, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Return once the last callback has ended."""
        self._running = False
        self._thread.join()

    def _run(self, wait_set: Any, subscription: Any, callback: Callable[[Any], None]) -> None:
        handle = subscription.handle
        with handle:
            while self._running:
                wait_set.clear_entities()
                wait_set.add_subscription(handle)
                wait_set.wait(_WAKE_NANOSECONDS)
                if taken := handle.take_message(subscription.msg_type, subscription.raw):
                    message, _ = taken
                    callback(message)
