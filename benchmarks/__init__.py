"""braidpde against the codes that a user would otherwise pick. Start it with `run.sh`."""
