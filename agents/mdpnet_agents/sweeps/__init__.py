"""Expands a study into jobs, and summarises their results."""
