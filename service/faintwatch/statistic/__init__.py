"""The stages from samples to scores, which calibration and detection must share exactly."""
