"""Start-up, the space x time split, ownership and failure handling. No numerics."""
