"""Jobs that take many transport problems: aligning batches, and averaging clouds."""
