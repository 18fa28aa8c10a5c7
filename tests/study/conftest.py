import pytest

from xevmiss import study


@pytest.fixture(scope="session")
def results():
    return study.run(replicates=500)


@pytest.fixture(scope="session")
def summary(results):
    return study.summarise(results)


@pytest.fixture(scope="session")
def tiny():
    return study.run(["exponential", "summer_outages"], methods=["adjust", "naive"], replicates=30)
