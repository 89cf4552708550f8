"""Matching two samples whose populations have different shares, or are missing."""
