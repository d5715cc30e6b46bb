"""The service: frames in, alarms and metrics out.

One front process owns the sockets, the queues and the journal, and does no signal processing. It hands
batches of samples to worker processes, each of which runs the detectors of some of the streams.

`workers.process` runs in a worker and `fitting.process` in a fitting process. All else runs in the front.
"""
