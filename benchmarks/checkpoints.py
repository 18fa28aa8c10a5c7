"""What a checkpoint costs, and what it saves, from 40 yearly files to a fit on two threads."""

import shutil
import tempfile
import warnings
from contextlib import suppress
from itertools import count
from pathlib import Path
from unittest.mock import patch

import xevmiss
from benchmarks.inputs import daily_grid
from benchmarks.measure import on_threads, report, timed
from xevmiss.io.netcdf import StoredValues

N_YEARS, SHAPE = 40, (100, 200)
ENCODINGS = {"zlib": {"zlib": True, "complevel": 1, "shuffle": True}, "uncompressed": {}}


def write_years(record, folder, encoding):
    folder.mkdir()
    for year, part in record.groupby("time.year"):
        part.to_netcdf(folder / f"{year}.nc", encoding={record.name: encoding})
    return sorted(folder.iterdir())


def fit(paths, **options):
    with xevmiss.open_record(paths) as record:
        return record.evmiss.fit(**options).compute()


def count_bytes(job, most=None):
    """The bytes of the record that a job reads. Its reading fails once it has read `most`."""
    read, sizes = StoredValues._read, []

    def counting(stored, key):
        if most is not None and sum(sizes) >= most:
            raise OSError("The disk has gone.")
        values = read(stored, key)
        sizes.append(values.nbytes)
        return values

    with patch.object(StoredValues, "_read", counting), suppress(*[ValueError] * bool(most)):
        on_threads(2, job)()
    return sum(sizes)


def report_restart(paths, folder, method):
    options = {"method": method, "checkpoint": folder / method}
    fits = []
    whole = count_bytes(lambda: fits.append(fit(paths, method=method)))
    count_bytes(lambda: fit(paths, **options), most=0.8 * whole)
    again = count_bytes(lambda: fits.append(fit(paths, **options)))
    is_same = fits[0].identical(fits[1])
    work = f"% read again after failing at 80%: {method}"
    detail = "the same fit" if is_same else "ANOTHER FIT"
    return report(work, 100 * again / whole, at_most=55, detail=detail) and is_same


def report_cost(paths, folder, name):
    fresh = (folder / f"kept-{name}-{k}" for k in count())
    jobs = (lambda: fit(paths), lambda: fit(paths, checkpoint=next(fresh)))
    without, kept = timed(*(on_threads(2, job) for job in jobs), rounds=5)
    size = sum(path.stat().st_size for path in (folder / f"kept-{name}-0").iterdir()) / 1e6
    work = f"time with a new checkpoint, over none: {name}"
    return report(work, kept / without, at_most=1.1, detail=f"{without:.1f} s; {size:.0f} MB kept")


def main():
    warnings.simplefilter("ignore", xevmiss.EvmissWarning)
    record, verdicts = daily_grid(N_YEARS, *SHAPE), []
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name, encoding in ENCODINGS.items():
            shutil.rmtree(folder / "files", ignore_errors=True)
            paths = write_years(record, folder / "files", encoding)
            verdicts.append(report_cost(paths, folder, name))
        verdicts += [report_restart(paths, folder, method) for method in ("adjust", "events")]
    return all(verdicts)
