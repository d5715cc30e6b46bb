"""One module for each file format. Its `survey` function describes a file as a list of `Part`s."""
