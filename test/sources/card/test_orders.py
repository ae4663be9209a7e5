"""The thread of the card's process that takes its parent's orders."""

from multiprocessing import Pipe

from sfr_ros.sources.card.portaudio import _obey


def test_a_failed_order_stops_the_card_and_later_orders_are_still_taken():
    def fail():
        raise OSError("the engine is gone")

    (parent, child), done = Pipe(), []
    parent.send(("offer",)), parent.send(("hush",)), parent.close()
    orders = {name: lambda name=name: done.append(name) for name in ("hush", "stop")}
    _obey(child, orders | {"offer": fail})
    assert done == ["stop", "hush"]
