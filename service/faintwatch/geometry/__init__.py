"""Sensor positions, plane waves across them, and estimates of direction."""
