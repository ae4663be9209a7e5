"""The state file: who keeps it alive, and what each process takes from it."""

import pytest

from sfr_ros.nodes.runtime.health import ERROR, Health
from sfr_ros.nodes.runtime.kept_settings import KeptSettings
from sfr_ros.nodes.runtime.launch_state import LaunchState, state_path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state" / "rig.json"


def kept_by_new_process(path):
    health = Health(lambda level, text: None)
    return KeptSettings(LaunchState(path), "control", health), health


def test_the_state_outlives_every_node_while_the_launch_holds_it(path):
    launch, node = LaunchState(path), LaunchState(path)
    node.write("control", {"control.limit": 0.1})
    node.close()
    respawned = LaunchState(path)
    assert respawned.read("control") == {"control.limit": 0.1}
    respawned.close(), launch.close()
    assert LaunchState(path).read("control") == {}


def test_other_namespaces_and_domains_have_a_state_of_their_own(monkeypatch):
    monkeypatch.setenv("ROS_DOMAIN_ID", "1")
    paths = {state_path("/left/filter"), state_path("/right/filter")}
    monkeypatch.setenv("ROS_DOMAIN_ID", "2")
    assert len(paths | {state_path("/left/filter")}) == 3


def test_a_second_process_sees_each_change_once_and_never_writes_an_older_one_back(path):
    (first, _), (second, _) = kept_by_new_process(path), kept_by_new_process(path)
    first.record({"control.limit": 0.2})
    news = second.news()
    first.record({"control.limit": 0.1})
    second.restore(news, lambda values: not second.record(values))
    assert (news, second.news()) == ({"control.limit": 0.2}, {"control.limit": 0.1})
    assert (first.news(), second.news()) == ({}, {})


def test_a_setting_that_cannot_be_restored_is_an_error(path):
    kept, health = kept_by_new_process(path)
    assert not kept.restore({"window": 4}, lambda _: False)
    assert health.status()[:2] == (ERROR, "Cannot restore the run-time window. Set it again.")
