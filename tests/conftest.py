from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"


@pytest.fixture(scope="session")
def reference():
    """The folder of third-party reference files, which is not part of a clone."""
    if not REFERENCE.is_dir():
        pytest.skip("the third-party reference files are not beside this checkout")
    return REFERENCE


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """Tests already run one to a core."""
    import scipy.linalg  # noqa: F401 - only loaded libraries can be limited

    with threadpool_limits(1):
        yield
