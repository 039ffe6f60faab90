"""Runs jobs here, in local processes or on a cluster, and stores their results. Sweeps and the suite build on it."""
