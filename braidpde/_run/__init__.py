"""What a solve keeps: its front, counts, output, snapshots and their files."""
