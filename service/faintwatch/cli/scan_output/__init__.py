"""What `scan` prints and writes."""
