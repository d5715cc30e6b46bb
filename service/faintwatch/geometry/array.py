"""What is known of an array's shape, and of the waves that cross it."""

from dataclasses import dataclass

from faintwatch.polymat.matrix import Array


@dataclass(frozen=True, eq=False)
class Geometry:
    positions_m: Array
    """(n_channels, 3): east, north and up."""
    speed_m_s: tuple[float, float]
    """The lowest and the highest apparent speed. If they are equal, that is the speed of the wave itself."""
