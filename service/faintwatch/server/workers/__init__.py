"""The worker processes.

`process` runs in each worker and the rest in the front process. `messages` is all that passes between them.
"""
