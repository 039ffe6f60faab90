"""Sweeps, reports and figures."""
