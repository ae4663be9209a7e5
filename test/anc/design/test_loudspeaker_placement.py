"""Where loudspeakers go. ``scripts/benchmark placement`` is the long form."""

import numpy as np
import pytest
from bodies import EARS, HEADREST

import sfr_ros
from sfr_ros.anc.design.loudspeaker_placement import Demand, place_loudspeakers
from sfr_ros.estimator.model.sphere import propagation_for
from sfr_ros.formats.positions.shapes import sphere
from sfr_ros.placement.space import Space
from sfr_ros.util.poses import Motion

HEAD = propagation_for("head", 343.0, EARS)


def test_loudspeakers_go_beside_the_ears_and_nearer_when_they_are_weak():
    candidates, space = (
        np.vstack([sphere(80, r) for r in (0.16, 0.3)]),
        Space(EARS, HEAD, Motion(0.05, 45)),
    )

    def placed(level):
        found = place_loudspeakers(
            candidates, 2, HEADREST, space, Demand((70, 1000), level, 0.5, True)
        )
        return candidates[found.chosen], found

    places, found = placed(0.01)
    assert sorted(np.sign(places[:, 1])) == [-1, 1]
    assert (np.abs(places[:, 1]) > 0.7 * np.linalg.norm(places, axis=1)).all()
    assert found.left < 0.1
    places, found = placed(1.5)
    assert np.linalg.norm(places, axis=1) == pytest.approx(0.16)


def test_loudspeakers_that_the_guard_could_not_watch_are_refused():
    microphones, far = np.array([[-0.12, 0, 0]]), sphere(20, 2.0)
    with pytest.raises(sfr_ros.SfrError, match="could the guard tell"):
        place_loudspeakers(
            far, 2, microphones, Space(EARS, HEAD, None), Demand((70, 1000), 0.01, 0.5, False)
        )
