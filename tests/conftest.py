import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data, which is not part of the repository."""
    folder = os.environ.get("BYZANTINE_SIM_TEST_DATA")
    if not folder:
        pytest.skip("BYZANTINE_SIM_TEST_DATA is not set")
    return Path(folder).resolve()
