import os
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

# As in a job, BLAS has one thread. The variable is for SciPy's, which is loaded later.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1, "blas")


def pytest_collection_modifyitems(items):
    """Start with the long tests, so that the short ones even out the workers' ends."""
    items.sort(key=lambda item: item.path.parent.name not in ("cli", "real", "workflow"))


@pytest.fixture
def generator():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def samples():
    """The folder of public sample data."""
    if not os.environ.get("FORERUN_SAMPLES"):
        pytest.skip("FORERUN_SAMPLES does not name a folder of sample data")
    return Path(os.environ["FORERUN_SAMPLES"])
