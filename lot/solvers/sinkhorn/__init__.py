"""The one Sinkhorn loop, and the kinds of sweep that it can repeat."""
