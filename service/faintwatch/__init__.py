"""Faintwatch: real-time detection of faint transients in sensor-array data."""
