"""Timing, and the report of a figure beside its target."""

import statistics
import time
import warnings

import dask

import xevmiss


def timed(*jobs, rounds=7):
    """Each job's median time in seconds. They take turns, so that all meet the same machine."""
    times = [[] for _ in jobs]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        for _ in range(rounds + 1):  # One more, for compiling
            for job, own in zip(jobs, times, strict=True):
                start = time.perf_counter()
                job()
                own.append(time.perf_counter() - start)
    return [statistics.median(own[1:]) for own in times]


def on_threads(n, job):
    def run():
        with dask.config.set(scheduler="threads", num_workers=n):
            job()

    return run


def report(work, figure, *, at_least=None, at_most=None, detail=""):
    """Print a line, and return whether the target is met."""
    is_met = (at_least is None or figure >= at_least) and (at_most is None or figure <= at_most)
    target = (
        f">= {at_least:,}"
        if at_least is not None
        else f"<= {at_most:,}"
        if at_most is not None
        else ""
    )
    shown = f"{figure:,.0f}" if figure >= 100 else f"{figure:.2f}"
    print(f"{work:66}{shown:>8} {target:9}{'' if is_met else 'MISSED':7}{detail}", flush=True)
    return is_met
