"""Covariance -> running filter. Training and the detector both use it; it never sees a stream."""
