"""In the front process: the sources of frames, and putting each stream's frames in order."""
