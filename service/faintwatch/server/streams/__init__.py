"""In the front process: the registry of streams, and each stream's life, queue and counts."""
