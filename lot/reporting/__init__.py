"""A run as one page, which needs no network."""
