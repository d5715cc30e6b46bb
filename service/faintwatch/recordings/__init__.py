"""Files to blocks of samples, and clips back to files.

Each format's module describes a file as `Part`s, without reading its samples. `opening.open_recording`
lays the parts of all files on one sample clock, and returns a `Recording` that reads them in blocks.
"""
