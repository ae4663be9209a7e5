"""The child process that records from a sound card and plays to it, through PortAudio."""

import contextlib
import os
import sys
import threading
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection

from sfr_ros.sources.card.devices import (
    Opened,
    Request,
    choose_format,
    find_device,
    is_alsa,
    sounddevice,
)
from sfr_ros.sources.card.exchange import Exchange, Orders, PythonExchange
from sfr_ros.sources.card.timing import Buffering
from sfr_ros.util.children import Child, switch_threads_often
from sfr_ros.util.errors import SfrError

_STANDARD_ERROR = 2


def record(
    connection: Connection, make_exchange: Callable[[Request, Opened], Exchange] = PythonExchange
) -> None:
    """Answer a ``Request`` with ``Opened``, and then send each ``Arrival`` until stopped."""
    _silence_libraries()
    request = connection.recv()
    device = find_device(request.device)
    opened = choose_format(device, request)
    exchange = make_exchange(request, opened)
    try:
        stream = exchange.open(device, opened)
        stream.start()
    except sounddevice().PortAudioError as error:
        raise SfrError(f"Cannot open '{device['name']}' ({error}). Is it in use?") from None
    switch_threads_often()
    period = exchange.period()
    # PortAudio's latency is the buffer less a period.
    latency = stream.latency[1] if opened.outputs else stream.latency
    buffer = period + round(latency * opened.rate) if is_alsa(device) else 0
    connection.send(opened._replace(buffering=Buffering(opened.rate, period, buffer)))
    stopped = threading.Event()
    orders: Orders = {**exchange.orders(), "stop": stopped.set}
    threading.Thread(target=_obey, args=[connection, orders], daemon=True).start()
    # However this ends, the callback must stop before its engine is freed.
    with contextlib.closing(stream):
        while not stopped.is_set():
            connection.send(tuple(exchange.next_arrival()))
    # A JACK server stalls for seconds over a client that ends with no word.
    sounddevice()._terminate()


def _silence_libraries() -> None:
    """Keep only Python's errors. With its card unplugged, PortAudio prints lines without end."""
    sys.stderr = os.fdopen(os.dup(_STANDARD_ERROR), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), _STANDARD_ERROR)


def _obey(connection: Connection, orders: Orders) -> None:
    """Run each (order, arguments...) that the parent sends.

    After an order has failed, the card no longer plays what the parent takes it to. So it is
    stopped, and the parent opens it again.
    """
    while True:
        try:
            order, *arguments = connection.recv()
        except (EOFError, OSError):
            return
        try:
            orders[order](*arguments)
        # Whatever the error, the orders that silence the card must still be taken.
        except Exception:
            traceback.print_exc()
            orders["stop"]()


if __name__ == "__main__":
    Child.serve(record)
