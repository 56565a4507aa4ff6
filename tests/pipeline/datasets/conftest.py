import pytest


@pytest.fixture(scope="module")
def root(request, tmp_path_factory):
    """A root with simulated data, written by the test module's `SOURCE` for its `REQUEST`."""
    source, wanted = request.module.SOURCE, request.module.REQUEST
    root = tmp_path_factory.mktemp("raw")
    assert source.files(root, wanted) == []
    source.simulate(root, wanted, 0)
    return root
