from concurrent.futures import ThreadPoolExecutor

import pytest


@pytest.fixture
def background():
    """Starts a call in another thread, and gives its future."""
    pool = ThreadPoolExecutor()
    yield pool.submit
    pool.shutdown(wait=False)
