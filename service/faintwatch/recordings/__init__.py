"""Files to blocks of samples, and clips back to files.

Each format's module describes a file as `Part`s, without reading its samples. `opening.open_recording`
lays the parts of all files on one sample clock, and returns a `Recording` that reads them in blocks.

part      Samples of one or more channels from one file.
track     The parts that follow one another on the same channels, such as a station's day files.
take      The files that were recorded together, at most one from each track.
segment   A stretch of a part with no gap in it, at its place on the recording's clock.
"""
