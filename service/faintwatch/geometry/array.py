"""What is known of an array's shape, and of the waves that cross it."""

import math
import numbers
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from faintwatch.errors import InputError
from faintwatch.polymat.matrix import Array

Wiring = Literal["ok", "reversed", "misplaced", "unused"]
"""How a channel enters a direction: as it is, negated, or not at all. "unused" is a horizontal component, or
a sensor of a very large array that is thinned out."""

Positions = ArrayLike | Callable[[int, Sequence[str] | None], ArrayLike]
"""Metres for each channel, or what gives them from the number of channels and their names."""

LIGHT_M_S, SOUND_M_S = 299_792_458.0, 343.0
MOST_SENSORS = 64

_AUDIO_RATE_HZ, _WIDEST_ROOM_M, _REGIONAL_M = 8000.0, 100.0, 3000.0
_WIDEST_M = 2e6
# Across an array narrower than this many wavelengths, no direction shows. One wider than that is a network.
_LEAST_WAVELENGTHS, _MOST_WAVELENGTHS = 0.04, 2500.0
_SEED_CHANNEL = re.compile(r"[^.]*\.[^.]+\.[^.]*\.[A-Z]([A-Z])([A-Z0-9])")


@dataclass(frozen=True, eq=False)
class Geometry:
    positions_m: Array
    """(n_channels, 3): east, north and up."""
    speed_m_s: tuple[float, float]
    """The lowest and the highest apparent speed. If they are equal, that is the speed of the wave itself."""
    carrier_hz: float
    """What is added to a frequency of the samples to give that of the wave. Zero for real samples."""
    wiring: tuple[Wiring, ...]

    def usable(self, active: Sequence[int]) -> list[int]:
        """Those of the `active` channels that a direction may rest on."""
        return [channel for channel in active if self.wiring[channel] in ("ok", "reversed")]

    def rewired(self, changes: dict[int, Wiring]) -> "Geometry":
        return replace(self, wiring=tuple(changes.get(at, each) for at, each in enumerate(self.wiring)))


class Input(NamedTuple):
    """The samples that positions belong to."""

    channels: int
    rate_hz: float
    band_hz: tuple[float, float]
    is_complex: bool
    names: Sequence[str] | None


def aperture_m(positions_m: Array) -> float:
    """The distance between the two sensors that are furthest apart."""
    return max(float(np.linalg.norm(positions_m - each, axis=1).max()) for each in positions_m)


def _seed_codes(names: Sequence[str] | None) -> list[tuple[str, str]]:
    """Each channel's instrument and orientation codes, if all have SEED names."""
    matches = [_SEED_CHANNEL.fullmatch(name) for name in names or ()]
    return [(match[1], match[2]) for match in matches if match] if all(matches) else []


def usual_speed(
    positions_m: Array, rate_hz: float, is_complex: bool, names: Sequence[str] | None
) -> tuple[tuple[float, float], str] | None:
    """The speeds that the kind of data implies, and a name for those waves. None if that is not plain."""
    codes = set(_seed_codes(names))
    if is_complex:
        return (LIGHT_M_S, LIGHT_M_S), "radio waves"
    if codes == {("D", "F")}:
        return (280.0, 600.0), "infrasound"
    if codes == {("D", "H")}:
        return (1400.0, 6000.0), "sound in water"
    if codes and {instrument for instrument, _ in codes} <= set("HLNP"):
        return (2500.0 if aperture_m(positions_m) > _REGIONAL_M else 300.0, 40_000.0), "seismic waves"
    if not codes and rate_hz >= _AUDIO_RATE_HZ and aperture_m(positions_m) < _WIDEST_ROOM_M:
        return (SOUND_M_S, SOUND_M_S), "sound in air"
    return None


def _checked_positions(positions_m: ArrayLike, channels: int) -> Array:
    try:
        positions = np.array(positions_m, float)
    except (TypeError, ValueError):
        raise InputError("positions_m must be numbers, with a row of 2 or 3 for each channel") from None
    if positions.shape not in ((channels, 2), (channels, 3)):
        raise InputError(
            f"positions_m has shape {positions.shape}, expected ({channels}, 2) or ({channels}, 3): "
            "metres east, north and up for each channel"
        )
    if len(bad := np.flatnonzero(~np.isfinite(positions).all(axis=1))):
        raise InputError(f"the position of channel {bad[0] + 1} is {positions[bad[0]].tolist()}, not finite")
    return np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))


def _checked_speed(speed_m_s: object) -> tuple[float, float]:
    values = list(speed_m_s) if isinstance(speed_m_s, Sequence | np.ndarray) else [speed_m_s] * 2
    speeds = [float(value) for value in values if isinstance(value, numbers.Real)]
    if not (len(values) == len(speeds) == 2 and 0 < speeds[0] <= speeds[1] < math.inf):
        raise InputError(f"speed_m_s is {speed_m_s!r}, expected a speed above zero, or (lowest, highest)")
    return speeds[0], speeds[1]


def _initial_wiring(positions_m: Array, names: Sequence[str] | None) -> tuple[Wiring, ...]:
    """A plane wave is alike only on sensors of one orientation, so a station gives its vertical."""
    used = np.arange(len(positions_m))
    places = np.unique(positions_m, axis=0, return_inverse=True)[1].ravel()
    if places.max() + 1 < len(used):
        kinds = [(name.rstrip("0123456789") or name)[-1:].upper() for name in names or ()]
        is_vertical = np.array([kind == "Z" for kind in kinds], bool)
        is_components = np.bincount(places).min() > 1 or is_vertical.any()
        if not is_components:
            first, second = np.flatnonzero(places == np.bincount(places).argmax())[:2]
            pair = f"{names[first]} and {names[second]}" if names else f"{first + 1} and {second + 1}"
            raise InputError(f"channels {pair} have the same position; give each sensor its own")
        used = used[is_vertical] if is_vertical.any() else used
        used = np.sort(used[np.unique(places[used], return_index=True)[1]])
    kept = used[np.linspace(0, len(used) - 1, min(len(used), MOST_SENSORS)).round().astype(int)]
    return tuple("ok" if channel in kept else "unused" for channel in range(len(positions_m)))


def _check_size(geometry: Geometry, top_hz: float) -> None:
    width_m = aperture_m(geometry.positions_m[geometry.usable(range(len(geometry.wiring)))])
    wavelength_m = geometry.speed_m_s[0] / top_hz
    if width_m == 0:
        raise InputError("all the sensors have the same position, and a direction needs them apart")
    if width_m > _WIDEST_M or not _LEAST_WAVELENGTHS < width_m / wavelength_m < _MOST_WAVELENGTHS:
        raise InputError(
            f"the positions span {width_m:.3g} m, where the shortest wave is {wavelength_m:.3g} m long "
            f"({geometry.speed_m_s[0]:.6g} m/s at {top_hz:.6g} Hz), which cannot be right; positions must "
            "be in metres, not degrees, kilometres or millimetres, and the speed in m/s"
        )


def make_geometry(
    positions_m: Positions | None, speed_m_s: object, carrier_hz: float | None, data: Input
) -> tuple[Geometry | None, list[str]]:
    """The checked geometry, if there are positions, and notes on what was assumed. Raises InputError."""
    channels, rate_hz, band_hz, is_complex, names = data
    if positions_m is None:
        if speed_m_s is not None or carrier_hz is not None:
            raise InputError(
                "a speed or a carrier is of use only with the sensors' positions; give the positions too"
            )
        return None, []
    given = positions_m(channels, names) if callable(positions_m) else positions_m
    positions, notes = _checked_positions(given, channels), []
    if carrier_hz is not None and not (
        isinstance(carrier_hz, numbers.Real) and 0 < float(carrier_hz) < math.inf
    ):
        raise InputError(f"carrier_hz is {carrier_hz!r}, expected a frequency above zero")
    if is_complex and carrier_hz is None:
        raise InputError(
            "directions from complex samples need the frequency that was tuned to; give the carrier"
        )
    if not is_complex and carrier_hz is not None:
        raise InputError("a carrier is for complex baseband, and these samples are real")
    if speed_m_s is not None:
        speed = _checked_speed(speed_m_s)
    elif usual := usual_speed(positions, rate_hz, is_complex, names):
        speed, waves = usual
        span = " to ".join(f"{each:g}" for each in dict.fromkeys(speed))
        notes += (
            []
            if is_complex
            else [f"Directions assume {waves}, at {span} m/s; give another speed if they are not."]
        )
    else:
        raise InputError(
            "directions need the speed of the waves, which this kind of data does not tell; give a speed, "
            "such as 343 m/s in air, 1500 in water, or a range of apparent speeds"
        )
    geometry = Geometry(positions, speed, float(carrier_hz or 0), _initial_wiring(positions, names))
    _check_size(geometry, abs(geometry.carrier_hz + band_hz[1]))
    return geometry, notes
