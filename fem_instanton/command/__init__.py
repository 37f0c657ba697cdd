"""The command line: the flags and outputs that the demos and `fem-instanton` share."""
