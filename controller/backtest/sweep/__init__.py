"""Many backtests side by side: the grid of runs, the pools that run them, and their stored results."""
