"""When the detector works, and how long an alarm takes."""

import math
from dataclasses import dataclass

from faintwatch.statistic.layout import Layout

_MOST_BINS = 48
# Gusts are measured over this many shortest windows on each side of the samples that they weight.
GUST_WINDOWS = 3
# What tracking costs for each refresh, and for each bin and cubed channel in it, and the most of a core that
# it may take. These are rough seconds on any machine, so that the same model always runs the same way.
_REFRESH_S, _BIN_S, _CUBE_S, _MOST_LOAD = 6e-5, 1e-6, 6e-9, 0.2
_LONGEST_REFRESH_WINDOWS = 4


@dataclass(frozen=True)
class Timing:
    cell_samples: int
    step_cells: int
    """Input is screened and scored in whole steps."""
    ahead_steps: int
    """A step is scored once this many more have come: the filter's look-ahead, and time to see a fault."""
    wait_cells: int
    """From a threshold crossing to the verdict. A loud event shows before its onset, as the filter rings."""

    @property
    def step_samples(self) -> int:
        return self.step_cells * self.cell_samples

    @property
    def delay_samples(self) -> int:
        """The most input between the sample that takes a test over its threshold and the alarm."""
        return (self.ahead_steps + 1) * self.step_samples + self.wait_cells * self.cell_samples


def plan_timing(
    layout: Layout,
    lead_samples: int,
    flat_run_samples: int,
    max_delay_s: float | None,
    *,
    step_cells: int | None = None,
    ringing_samples: int | None = None,
) -> Timing:
    """By default the step suits the look-ahead, and the filter rings for all of that."""
    cell = layout.cell_samples
    slack = layout.window_cells[0] // 2
    if max_delay_s is not None:
        slack = min(slack, int(max_delay_s * layout.rate_hz / 8 / cell))
    step_cells = step_cells or max(1, slack, lead_samples // 4 // cell)
    ahead_steps = -(-(lead_samples + flat_run_samples) // (step_cells * cell))
    ringing = lead_samples if ringing_samples is None else ringing_samples
    return Timing(cell, step_cells, ahead_steps, -(-ringing // cell) + slack)


@dataclass(frozen=True)
class Framing:
    """How a tracking filter cuts up time. Its frames are two hops long."""

    hop_samples: int
    refresh_frames: int
    """The covariance is renewed once in this many frames."""
    ahead_frames: int
    """How many frames past those it looks at."""

    @property
    def lead_samples(self) -> int:
        return (self.refresh_frames + self.ahead_frames + 1) * self.hop_samples

    def timing(
        self, layout: Layout, flat_run_samples: int, max_delay_s: float | None, step_cells: int
    ) -> Timing:
        return plan_timing(
            layout,
            self.lead_samples,
            flat_run_samples,
            max_delay_s,
            step_cells=step_cells,
            ringing_samples=self.hop_samples,
        )


def hop_samples(layout: Layout, share: float = 0.4) -> int:
    """That `share` of the shortest window, or less if frames would have very many bins."""
    bins_per_hop = layout.band_share * (2 if layout.is_complex else 1)
    return max(2, min(round(share * layout.shortest_samples), round(_MOST_BINS / bins_per_hop)))


def plan_framing(
    layout: Layout,
    channels: int,
    looks_ahead: bool,
    flat_run_samples: int,
    max_delay_s: float | None,
    step: int,
) -> Framing | None:
    """None if tracking cannot keep up with the stream, or cannot keep within `max_delay_s`."""
    hop = hop_samples(layout)
    frames_per_window = layout.shortest_samples / hop
    bins = hop * layout.band_share * (2 if layout.is_complex else 1)
    load = layout.rate_hz / hop * (_REFRESH_S + bins * (_BIN_S + _CUBE_S * channels**3))
    least = math.ceil(load / _MOST_LOAD)
    if least > _LONGEST_REFRESH_WINDOWS * frames_per_window:
        return None
    usual = max(least, round(0.8 * frames_per_window))
    aheads = range(round(GUST_WINDOWS * frames_per_window) if looks_ahead else 0, -1, -1)
    for framing in (*(Framing(hop, usual, ahead) for ahead in aheads), Framing(hop, least, 0)):
        delay = framing.timing(layout, flat_run_samples, max_delay_s, step).delay_samples
        if max_delay_s is None or delay <= max_delay_s * layout.rate_hz:
            return framing
    return None
