import numpy as np
import pytest

from forerun.geometry import Channel, Ring, Torus


@pytest.mark.parametrize(
    ("geometry", "point", "distance"),
    [
        (Ring(10), [27.0], 3),
        (Ring(np.inf), [27.0], 27),
        (Torus(10, 5), [7.0, -9.0], np.hypot(3, 1)),
        (Torus(np.inf, 5), [7.0, -9.0], np.hypot(7, 1)),
        (Channel(10), [7.0, -4.0], 5),
    ],
)
def test_a_distance_takes_the_shorter_way_round(geometry, point, distance):
    points = np.array([np.zeros(len(point)), point])
    np.testing.assert_allclose(geometry.distance(points, points), [[0, distance], [distance, 0]])
