"""A fixture for the tests that compile most."""

import ctypes
import platform

import pytest


@pytest.fixture(autouse=True)
def give_back_memory():
    """glibc keeps what the compiler's threads have freed, until it is asked to return it."""
    yield
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
