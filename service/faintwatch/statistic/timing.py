"""When the detector works, and how long an alarm takes."""

from dataclasses import dataclass

from faintwatch.statistic.layout import Layout


@dataclass(frozen=True)
class Timing:
    cell_samples: int
    step_cells: int
    """Input is screened and scored in whole steps."""
    ahead_steps: int
    """A step is scored once this many more have come: the filter's look-ahead, and time to see a fault."""
    wait_cells: int
    """From a threshold crossing to the verdict. A loud event shows before its onset, by the look-ahead."""

    @property
    def step_samples(self) -> int:
        return self.step_cells * self.cell_samples

    @property
    def delay_samples(self) -> int:
        """The most input between the sample that takes a test over its threshold and the alarm."""
        return (self.ahead_steps + 1) * self.step_samples + self.wait_cells * self.cell_samples


def plan_timing(
    layout: Layout, lead_samples: int, flat_run_samples: int, max_delay_s: float | None
) -> Timing:
    cell = layout.cell_samples
    slack = layout.window_cells[0] // 2
    if max_delay_s is not None:
        slack = min(slack, int(max_delay_s * layout.rate_hz / 8 / cell))
    step_cells = max(1, slack, lead_samples // 4 // cell)
    ahead_steps = -(-(lead_samples + flat_run_samples) // (step_cells * cell))
    return Timing(cell, step_cells, ahead_steps, -(-lead_samples // cell) + slack)
