"""Estimating the classes of the target from those of the source."""
