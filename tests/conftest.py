import gc

import pytest
from hypothesis import settings

from epistock.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
# With Pyomo, numba and matplotlib loaded, each full collection is slow.
gc.set_threshold(50_000)


@pytest.fixture
def cli(capsys):
    """Call the command line in this process. Gives the exit status, stdout and stderr."""

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call
