"""Every Python that a test starts runs this first, as its folder is on PYTHONPATH.

Collecting garbage among the objects of torch and Lightning takes a third of a short process.
"""

import atexit
import gc
import sys

gc.set_threshold(100_000)
atexit.register(gc.freeze)
# Under PYTHONDONTWRITEBYTECODE, every process would compile lot anew.
sys.dont_write_bytecode = False
