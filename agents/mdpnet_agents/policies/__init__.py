"""Trained policies, which act without torch: their folders, their compiled forward pass and the shipped ones."""
