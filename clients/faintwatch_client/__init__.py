"""Send frames to a Faintwatch server and receive its alarms."""
