"""Architectures, the potentials and maps made of them, and their optimizer."""
