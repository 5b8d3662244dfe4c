import pytest
from hypothesis import settings

from fedsim.transports.runtime import ray_runtime

from tests.support.cohorts import ROOT, cohort

settings.register_profile(
    "repeatable", derandomize=True, deadline=None, database=None, max_examples=50
)
settings.load_profile("repeatable")


@pytest.fixture
def data():
    return cohort()


@pytest.fixture(scope="module")
def ray():
    """One Ray for a module. The product then joins it, as it joins any that its caller started."""
    with ray_runtime() as module:
        yield module


@pytest.fixture(scope="session")
def trials():
    folder = ROOT.parent / "shared" / "data"
    if not (folder / "ist.toml").exists():
        pytest.skip("the real trials are not part of the project, and ../shared/data is absent")
    return folder
