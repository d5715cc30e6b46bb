"""Running the detector over recordings, on one core or a cluster, and writing out what it found."""
