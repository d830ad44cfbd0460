"""Results, summaries and checkpoints on disk.

`results` and `checkpoint` are the two formats, both in HDF5. Each is written whole or not at all
(`atomic`), and refused if it is damaged (`checksums`). `export` and `picture` turn results into
files for other programs, and for people.
"""
