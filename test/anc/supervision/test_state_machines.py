"""What is due and what is allowed, on a made-up clock."""

import pytest
from headrest import headrest_filter

from sfr_ros.anc.design.noise_model import Wanted
from sfr_ros.anc.design.secondary_paths import SecondaryPaths
from sfr_ros.anc.supervision.control_messages import Command, Status
from sfr_ros.anc.supervision.design_queue import DesignKind, DesignQueue
from sfr_ros.anc.supervision.learning_schedule import LearningSchedule, Outlook
from sfr_ros.anc.supervision.permission import Permission, restrictions
from sfr_ros.anc.supervision.policy import POLICY
from sfr_ros.anc.supervision.solving_pace import SolvingPace
from sfr_ros.util.poses import parse_motion

MODEL = object()


@pytest.fixture(scope="module")
def still():
    speakers = headrest_filter().loudspeakers
    paths = SecondaryPaths(headrest_filter(), speakers.to_microphones[:, :0], (0.0, 0.0))
    return Wanted(paths, 256, 0.5, parse_motion((0, 0)))


@pytest.fixture
def moving(still):
    return still._replace(movement=parse_motion((0.05, 45)))


def design_all(queue, model, is_final, wanted, plays=(DesignKind.NO_POSE, DesignKind.RANGE)):
    kinds = []
    while request := queue.due(model, is_final, wanted):
        queue.ask(request, 0)
        assert queue.due(model, is_final, wanted) is None
        queue.answer(request)
        queue.playing = request if request.kind in plays else None
        kinds.append(request.kind)
    return kinds


def test_a_range_follows_its_stand_in(moving):
    assert design_all(DesignQueue(), MODEL, True, moving) == [DesignKind.NO_POSE, DesignKind.RANGE]


def test_a_range_waits_for_the_final_model_and_needs_no_second_stand_in(moving):
    queue = DesignQueue()
    assert design_all(queue, MODEL, False, moving) == [DesignKind.NO_POSE]
    assert design_all(queue, object(), True, moving) == [DesignKind.RANGE]


def test_a_controller_for_fixed_targets_does_not_stand_in_for_a_range(still, moving):
    queue = DesignQueue()
    design_all(queue, MODEL, True, still)
    assert design_all(queue, MODEL, True, moving) == [DesignKind.NO_POSE, DesignKind.RANGE]


def test_nothing_stands_in_for_a_range_that_was_not_worth_playing(moving):
    queue = DesignQueue()
    design_all(queue, MODEL, True, moving, plays=[DesignKind.NO_POSE])
    assert design_all(queue, object(), False, moving) == []
    assert design_all(queue, object(), True, moving) == [DesignKind.RANGE]


@pytest.mark.parametrize(
    ("heard", "outlook", "rest"),
    [(3, Outlook.SETTLED, 4), (6, Outlook.NO_CONTROLLER, 4), (6, Outlook.UNDER_FORECAST, 30)],
)
def test_the_noise_is_learned_again_after_its_rest(still, heard, outlook, rest):
    schedule = LearningSchedule(POLICY)
    schedule.note_lesson(still, 100, heard)
    assert not schedule.is_due(still, outlook, 100 + rest - 0.1)
    assert schedule.is_due(still, outlook, 100 + rest)


def test_a_controller_that_holds_its_forecast_is_kept_until_a_setting_changes(still):
    schedule = LearningSchedule(POLICY)
    schedule.note_lesson(still, 0, 6)
    assert not schedule.is_due(still, Outlook.SETTLED, 1e6)
    assert schedule.is_due(still._replace(limit=0.1), Outlook.SETTLED, 1)


def test_only_a_pause_that_lasts_is_a_change_of_the_noise(still):
    schedule = LearningSchedule(POLICY)
    assert not schedule.note_pause(10, True)
    assert not schedule.is_due(still, Outlook.NO_CONTROLLER, 11)
    assert [schedule.note_pause(now, True) for now in (11, 11.5, 12)] == [False, True, False]


def test_solving_again_rests_longer_each_time_that_it_does_not_help():
    pace, times = SolvingPace(POLICY), []
    for now in range(50):
        if pace.is_due(now, shortfall_db=3):
            times.append(now)
            pace.note(now, has_helped=False)
    assert times == [2, 3, 5, 9, 17, 33, 49]


def test_solving_again_goes_on_while_it_helps_though_the_forecast_holds():
    pace = SolvingPace(POLICY)
    assert not pace.is_due(0, shortfall_db=0)
    pace.note(1, has_helped=True)
    assert pace.is_due(1, shortfall_db=0)


def test_a_fault_latches_until_it_is_cleared_and_the_paths_are_checked_anew():
    permission, wanted = Permission("run"), Command(controller="a", wants_to_play=True)
    failed = Status(check=permission.check, state="failed", cause="Inverted.")
    permission.hear(failed)
    assert permission.command(wanted, 0.5, is_held=False) == Command(permission.check)
    permission.clear()
    permission.hear(failed)
    assert permission.check != failed.check
    assert permission.command(wanted, 0.5, is_held=False).controller == "a"


def test_a_hold_names_no_controller_but_still_asks_for_the_probe():
    command = Permission("run").command(Command(controller="a", wants_to_play=True), 0.5, True)
    assert (command.controller, command.wants_to_play) == ("", True)


def test_only_kept_settings_that_hold_the_drive_back_are_taken():
    assert restrictions({"control.limit": 0.9, "control.enabled": True}, 0.5, False) == {}
    lowered = {"control.limit": 0.1, "control.enabled": False}
    assert restrictions(lowered, 0.5, True) == lowered
