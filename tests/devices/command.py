"""The command line on simulated GPUs."""

import os
import sys

from lot.cli import main
from tests.devices.simulated import CPU, simulated_devices

if __name__ == "__main__":
    with simulated_devices() as simulation:
        code = main()
    used = ", ".join(sorted(map(str, simulation.used - {CPU})))
    sys.stdout.write(f"rank {os.environ.get('RANK', 0)} used {used}\n")
    sys.exit(code)
