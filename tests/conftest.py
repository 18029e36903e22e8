import os
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def generator():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def samples():
    """The folder of public sample data."""
    if not os.environ.get("FORERUN_SAMPLES"):
        pytest.skip("FORERUN_SAMPLES does not name a folder of sample data")
    return Path(os.environ["FORERUN_SAMPLES"])
