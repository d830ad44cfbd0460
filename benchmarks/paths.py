"""Where the benchmarks keep things."""

from pathlib import Path

HERE = Path(__file__).resolve().parent
PEERS = HERE / ".peers"
RESULTS = HERE / "results"
