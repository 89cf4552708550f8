"""The solvers. `base.py` has their interface, and `auto.py` chooses among them."""
