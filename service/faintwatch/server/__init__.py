"""The service: frames in, alarms and metrics out.

One front process owns the sockets, the state folder and each stream's life, and does no signal processing.
It hands batches of samples to worker processes, each of which runs the detectors of some of the streams, and
training spans to fitting processes. It never waits for either kind.

`workers.process` runs in a worker and `fitting.process` in a fitting process. All else runs in the front.
"""
