from functools import cache

import pytest
import torch

import pyroverma as pv

torch.set_num_threads(1)  # the tests run in parallel
collect_ignore = ["present/browser.py"]  # it needs playwright, and `make browser` names it


def pytest_addoption(parser):
    parser.addoption("--programs", type=int, default=24, help="random Pyro programs to read")
    parser.addoption("--cohorts", type=int, default=4, help="random programs over time to read")


@pytest.fixture(scope="session")
def load():
    return cache(pv.load_model)


@pytest.fixture(scope="session")
def napkin(load):
    return load("napkin")


@pytest.fixture(scope="session")
def frontdoor(load):
    return load("frontdoor")
