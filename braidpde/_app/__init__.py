"""The command line: parse, call `solve`, show."""
