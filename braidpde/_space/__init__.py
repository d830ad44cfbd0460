"""Problems, grids, operators and norms. Nothing here knows how time is stepped."""
