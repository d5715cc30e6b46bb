"""The first cells of a stream, or after a long gap: no model knows today's level well enough to score them.

They wait until the level has been measured on them, and are then searched like any others. If that level is
far from the model's, the cause is sought: other units, channels in another order, or a faulty sensor.
"""

from typing import NamedTuple

from faintwatch.detection.diagnosis import Diagnosis, Finding
from faintwatch.detection.filtering import Piece, decibels, joined
from faintwatch.detection.front_end import FrontEnd
from faintwatch.detection.order import find_order
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.level import robust_level
from faintwatch.statistic.thresholds import Thresholds
from faintwatch.threads import one_thread

FAR_DB = 6.0


def settling_cells(layout: Layout) -> int:
    return max(8 * layout.window_cells[0], layout.window_cells[-1])


class FirstLook(NamedTuple):
    level: Array
    level_db: float
    input_db: float
    order: Array | None = None
    """For each channel, the one that seems to hold it."""
    finding: Finding | None = None

    @property
    def is_raised(self) -> bool:
        """Other units move input and output alike, and leave the filter as good as it was."""
        return self.level_db > max(self.input_db, min(0, self.input_db + FAR_DB)) + FAR_DB


def plain_level_db(front: FrontEnd, thresholds: Thresholds, level: Array) -> float:
    """The whole band's level against the model's."""
    suite = thresholds.suite
    return decibels(suite.weights[suite.plain] @ level * (front.power if front.filter.tracking else 1))


def first_look(front: FrontEnd, thresholds: Thresholds, pieces: list[Piece]) -> FirstLook:
    running, longest = front.filter, max(pieces, key=lambda piece: piece.energy.shape[1])
    layout, power = running.model.layout, front.input_power(longest.cell, longest.stop)
    level = robust_level(joined(pieces), layout.window_cells[0])
    look = FirstLook(level, plain_level_db(front, thresholds, level), decibels(power))
    if not look.is_raised or longest.energy.shape[1] < 4 * layout.window_cells[0]:
        return look
    start, stop = longest.cell * layout.cell_samples, longest.stop * layout.cell_samples
    x = front.screening.samples[start - running.lag_samples : stop + running.lead_samples]
    with one_thread():
        if (order := find_order(running.design, x, max(power, min(1, 4 * power)))) is not None:
            return look._replace(order=order)
    cells = longest.cell, longest.cell, longest.stop
    diagnosis = Diagnosis(running, thresholds, cells, 0, 0 * level + power)
    return look._replace(finding=diagnosis.of_sensors(None, longest.stop, front.designs))
