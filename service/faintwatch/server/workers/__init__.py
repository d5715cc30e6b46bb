"""The worker processes.

`supervisor` runs in the front process, `process` runs in each worker, and `messages` is all that passes
between them.
"""
