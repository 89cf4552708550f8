"""The simulation patches torch, so the tests that use it run in a process of their own."""

import pytest

from tests.devices.simulated import simulated_devices


@pytest.fixture
def gpus():
    with simulated_devices() as simulation:
        yield simulation
