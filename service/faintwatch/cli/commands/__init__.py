"""One module for each command, with its options and the function `command`. No module imports these."""
