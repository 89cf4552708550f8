"""Matching tables that have different columns."""
