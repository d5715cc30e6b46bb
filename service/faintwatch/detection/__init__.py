"""Model + samples -> events."""
