"""Work-precision curves on many problems. The peers' side needs NumPy and SciPy alone."""
