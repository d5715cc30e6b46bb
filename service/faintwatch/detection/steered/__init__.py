"""What positions add to the detector: steered tests beside the blind ones, and a direction for each event."""
