"""Simulated arrays, and the study of the paper's tests."""

from faintwatch.simulation.array import Burst, SimulatedArray

__all__ = ["Burst", "SimulatedArray"]
