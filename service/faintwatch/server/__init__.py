"""The service: frames in, alarms and metrics out.

One front process owns the sockets, the queues and the journal, and does no signal processing. It hands
batches of samples to worker processes (`faintwatch.server.worker`), each of which owns some of the streams.
`jobs` holds all that passes between the two.
"""
