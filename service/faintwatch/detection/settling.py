"""The start of a search: cells wait here until the level has been measured on them (see `startup`).

A stream may also begin too low, as when a sound driver fades a capture in. The first rises are then the end
of that fade and no events, so the level at which the search opened is kept to judge them by.
"""

import math

import numpy as np

from faintwatch.detection.faults import Faults
from faintwatch.detection.filtering import Piece, joined
from faintwatch.detection.front_end import FrontEnd
from faintwatch.detection.onsets import Onset
from faintwatch.detection.reporter import Reporter
from faintwatch.detection.search import Search
from faintwatch.detection.startup import FAR_DB, FirstLook, first_look, settling_cells
from faintwatch.statistic.thresholds import Thresholds

# A fade-in comes from under this share of the level. Chance gives lesser dips, which must hide no event.
_FADE_DEPTH = 0.25


class Settling:
    def __init__(self, front: FrontEnd, faults: Faults, reporter: Reporter, adapt: bool) -> None:
        self._front, self._faults, self._reporter, self._adapt = front, faults, reporter, adapt
        self._layout = front.filter.model.layout
        self.pieces: list[Piece] = []
        """The cells that wait."""
        self._looks = 0
        self.trained_level: float | None = None
        """The level in training over the one at which the search opened, if it opened on waiting cells."""
        self.is_fading_in = False

    def reset(self) -> None:
        """A search has ended."""
        self._looks, self.trained_level, self.is_fading_in = 0, None, False

    @property
    def wanted_cells(self) -> int:
        return settling_cells(self._layout) - sum(piece.energy.shape[1] for piece in self.pieces)

    def add(self, piece: Piece) -> None:
        if self.pieces and self.pieces[-1].stop == piece.cell:
            piece = Piece(self.pieces[-1].cell, joined([self.pieces.pop(), piece]))
        self.pieces.append(piece)

    def measure(self, thresholds: Thresholds, last_level_db: float) -> tuple[list[Piece], FirstLook | None]:
        """Hand over the cells that wait, with their level.

        That is None if they must be filtered again: in another order, in other units, or without a sensor.
        """
        # A few cells between two faults say too little to warn about.
        is_enough = 2 * self.wanted_cells <= settling_cells(self._layout)
        front, pieces, self.pieces = self._front, self.pieces, []
        look, position = first_look(front, thresholds, pieces), pieces[0].cell * self._layout.cell_samples
        self._looks += 1
        is_stale = self._take_units(look)
        if self._looks <= front.filter.model.channels:
            if look.order is not None:
                front.screening.reorder(look.order)
                assert front.screening.order is not None
                self._reporter.reordered(position, front.screening.order)
                return pieces, None
            if is_stale or (
                look.finding and self._faults.mute(look.finding, pieces[0].cell, front.cell, None)
            ):
                return pieces, None
        # A tracking filter's level moves with every gust and lull, so there the input must be far too.
        is_far = abs(look.level_db) > FAR_DB and (not front.filter.tracking or abs(look.input_db) > FAR_DB)
        if is_enough and is_far and abs(look.level_db - last_level_db) > FAR_DB:
            self._reporter.far_level(position, look.level_db, look.input_db, look.is_raised, self._adapt)
        return pieces, look

    def _take_units(self, look: FirstLook) -> bool:
        """Returns whether a tracking filter must be made again for them."""
        front = self._front
        is_in_other_units = abs(look.input_db) > FAR_DB and not look.is_raised and self._adapt
        power = 10 ** (look.input_db / 10) if is_in_other_units else 1.0
        is_stale = bool(front.filter.tracking) and abs(math.log10(power / front.power)) > FAR_DB / 10
        if is_stale or not front.filter.tracking:
            front.power = power
        return is_stale

    def recover(self, search: Search, onset: Onset) -> None:
        """`onset` is the end of a dip or of a fade-in, and no event."""
        front, start_cell, before = self._front, search.reference.cell(onset.start), search.reference.level
        depth = onset.baseline.reference[onset.peak.window, onset.peak.test]
        self.is_fading_in |= bool(depth < _FADE_DEPTH * max(1, self.trained_level or 1))
        search.recover(onset)
        if self.trained_level:
            self.trained_level *= float(np.mean(before / search.reference.level))
        if not front.filter.tracking and front.power < 1:
            power = front.input_power(
                max(start_cell, search.cell - self._layout.window_cells[0]), search.cell
            )
            front.power = max(front.power, power) if power < 10 ** (-FAR_DB / 10) else 1.0
