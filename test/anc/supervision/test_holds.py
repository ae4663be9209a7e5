"""What the drive waits for."""

import pytest

from sfr_ros.anc.supervision.control_messages import PathCheckState, Status
from sfr_ros.anc.supervision.holds import HoldKind, find_hold

PASSED = Status(check="first", state=PathCheckState.PASSED.value, obeys="ours")


@pytest.mark.parametrize(
    ("status", "kind"),
    [
        (None, HoldKind.NO_ANSWER),
        (PASSED._replace(obeys="theirs"), HoldKind.OTHER_CONTROL),
        (PASSED._replace(rival="Two nodes publish drive."), HoldKind.RIVAL_DRIVE),
        (PASSED._replace(check="earlier"), HoldKind.PATHS_UNCHECKED),
        (PASSED._replace(state=PathCheckState.CHECKING.value), HoldKind.PATHS_UNCHECKED),
    ],
)
def test_each_status_gives_its_hold(status, kind):
    hold = find_hold("", status, True, "ours", "first")
    assert hold.kind is kind
    assert hold.sentence.endswith(".")


def test_a_passed_check_holds_nothing_back_unless_the_rig_is_miswired():
    assert find_hold("", PASSED, True, "ours", "first") is None
    assert find_hold("Swapped.", PASSED, True, "ours", "first").sentence == "Swapped."


def test_another_driver_sends_no_status_and_is_not_waited_for():
    assert find_hold("", None, False, "ours", "first") is None
