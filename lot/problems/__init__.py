"""What is to be solved: two measures, what couples them, and how its defaults were chosen."""
