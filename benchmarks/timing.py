"""Measuring time and memory."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax


def seconds(function, *args, budget=1.0):
    """The best time of as many calls as fit the budget, and the result."""
    times = []
    while sum(times) < budget and len(times) < 200:
        start = time.perf_counter()
        result = jax.block_until_ready(function(*args))
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turn(*functions, rounds=10):
    """`seconds` of each function. They take turns, so that a slow spell of the machine hits all."""
    turns = [[seconds(function, budget=0.5) for function in functions] for _ in range(rounds)]
    return [min(timings, key=lambda timing: timing[0]) for timings in zip(*turns, strict=True)]


def first_call(function, *args):
    return seconds(function, *args, budget=1e-12)


def peak_megabytes():
    """Of this process. On an accelerator, device memory is not included."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def in_new_process(function, *args):
    """So that peak memory and compile time are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()
