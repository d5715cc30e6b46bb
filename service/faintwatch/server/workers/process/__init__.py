"""In a worker process: each stream's detector, and the messages, clips and models that come of it."""
