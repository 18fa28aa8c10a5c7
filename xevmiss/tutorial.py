"""Records to try xevmiss on. Real ones are downloaded once, from their publishers."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.io.text import read_table

__all__ = ["open_dataset"]

_HOST = "https://raw.githubusercontent.com"
_NASA = "https://data.giss.nasa.gov"
_EVMISSING = "paulnorthrop/evmissing/82afe8aece38c7e176850a4c7b7896936dce8aad/data-raw"
_RENEXT = "cran/Renext/7963d46079fb9a9bc7954b3d5731cce496b987bf/inst/Rendata"
_GRIDCLIMIND = "ECA-D/gridclimind/766c9c57f6c0/inst/extdata/example_ncfiles"
_XCLIM = "Ouranosinc/xclim-testdata/e9097a8d5167/data/sdba"
_GISTEMP_TO_2024 = (
    "global_temperature.csv",
    "05f58837bc632498619de5693fde4b64fe67f026449a05c87dfea47277d3630f",
)


@dataclass(frozen=True)
class _RemoteFile:
    folder: str
    name: str
    sha256: str

    @property
    def url(self) -> str:
        return f"{_HOST}/{self.folder}/{self.name}"


@dataclass(frozen=True)
class _ExampleRecord:
    read: Callable[..., xr.Dataset]  # It is given the path of each file.
    files: list[_RemoteFile]
    credit: str


def open_dataset(name: str) -> xr.Dataset:
    """Load an example record into memory.

    Files are looked for in the folder that the environment variable ``XEVMISS_DATA_DIR`` names,
    subfolders included. Any that are not there are downloaded once, to the user's cache folder.
    Every file must match its checksum, but for NASA's table, which NASA revises each month.

    Parameters
    ----------
    name
        - ``"simulated_rain"``: the demo's grid of daily rain, with outages. It needs no download.
        - ``"simulated_models"``: yearly maxima of ``heat`` in K from five made-up climate models,
          with three members each and their own ``warming``, 1900 to 2050. It needs no download.
        - ``"plymouth_ozone"``: daily maximum ozone in Plymouth, 1997 to 2025.
        - ``"brest_surges"``: a block table of annual maximum sea surges at Brest, 1846 to 2007.
        - ``"eobs_tx"``, ``"eobs_rr"``: small E-OBS grids of daily maximum temperature and of
          daily rainfall, 1950 to 2016.
        - ``"ahccd"``: daily records of three Canadian stations, 1950 to 2013.
        - ``"global_temperature"``: NASA's yearly ``anomaly`` of global mean temperature since
          1880, from the mean of 1951 to 1980.

    Returns
    -------
    xarray.Dataset
        The record, with its owner in the attribute ``acknowledgement``.

    Raises
    ------
    OSError
        If a file can be neither found nor downloaded. The message says what to put where.

    Examples
    --------
    >>> xevmiss.tutorial.open_dataset("simulated_rain").rain.dims
    ('time', 'lat', 'lon')
    """
    if name not in _RECORDS:
        choices = ", ".join(map(repr, _RECORDS))
        raise ValueError(f"No example record is called {name!r}. Choose one of {choices}.")
    record = _RECORDS[name]
    return record.read(*map(_fetch, record.files)).assign_attrs(acknowledgement=record.credit)


def _fetch(file: _RemoteFile) -> Path:
    return _find_copy(file.name, file.sha256) or _download(file.url, file.name, file.sha256)


def _find_copy(name: str, sha256: str | None) -> Path | None:
    for copy in _local_copies(name):
        if sha256 in (None, hashlib.sha256(copy.read_bytes()).hexdigest()):
            return copy
    return None


def _download(url: str, name: str, sha256: str | None) -> Path:
    # Imported only for a download, since in a notebook it can warn about progress bars.
    import pooch

    download = pooch.HTTPDownloader(timeout=30)
    cache = pooch.os_cache("xevmiss")
    try:
        return Path(pooch.retrieve(url, sha256, name, cache, downloader=download))
    except (OSError, ValueError) as error:
        raise OSError(_download_advice(url, name, error, cache)) from error


def _local_copies(name: str) -> list[Path]:
    folder = os.environ.get("XEVMISS_DATA_DIR")
    found = Path(folder).expanduser().rglob(name) if folder else []
    return sorted(path for path in found if path.is_file())


def _download_advice(url: str, name: str, error: Exception, cache: Path) -> str:
    altered = _local_copies(name)
    # pooch reports a wrong checksum as a ValueError.
    cause = type(error).__name__ if isinstance(error, OSError) else "it came with a wrong checksum"
    note = f" The copy at {altered[0]} has a wrong checksum." if altered else ""
    return (
        f"Could not download {name} ({cause}).{note} Get it from {url} and put it in "
        f"{cache}, or in a folder named by the environment variable XEVMISS_DATA_DIR."
    )


def _simulate() -> xr.Dataset:
    from xevmiss.study.demo import simulate

    return simulate().load()


def _simulate_models() -> xr.Dataset:
    """Each model has its own rate of warming, bias, scale and response. E is too variable."""
    years = np.arange(1900, 2051)
    rate, bias, scale, slope = np.array(
        [
            [1.0, 1.3, 0.9, 1.1, 1.2],
            [-2, 1, 3, 0, -1],
            [2, 1.9, 1.8, 1.7, 3.8],
            [2.2, 1.6, 2, 2.6, 2],
        ]
    )[..., None, None]
    warming = rate * 2.2 * ((years - 1900) / 150) ** 3
    variates = np.random.default_rng(0).gumbel(size=(len(rate), 3, len(years)))
    heat = 303.0 + bias + slope * warming + scale * np.expm1(-0.15 * variates) / -0.15
    return xr.Dataset(
        {
            "heat": (("model", "member", "year"), heat, {"units": "K"}),
            "warming": (("model", "year"), warming[:, 0], {"units": "degC"}),
        },
        {"model": [f"model {letter}" for letter in "ABCDE"], "member": [1, 2, 3], "year": years},
    )


def _read_ozone(path: Path) -> xr.Dataset:
    record = read_table(path)
    record["Ozone"].attrs = {"long_name": "daily maximum ozone", "units": "ug m-3"}
    return record


def _read_surges(events_path: Path, gaps_path: Path) -> xr.Dataset:
    """The block table that a list of surges and a list of the gauge's outages give."""
    surges = read_table(events_path)["surge"].to_series()
    years = surges.index.year
    days = pd.date_range(f"{years.min()}-01-01", f"{years.max()}-12-31", unit="s")
    observed = pd.Series(True, days)
    for gap in pd.read_csv(gaps_path, sep=";").itertuples():
        observed.loc[gap.start : gap.end] = False  # Both end dates are missing too.
    counts = observed.resample("YS")
    columns = {
        "maximum": surges.resample("YS").max(),
        "n_observed": counts.sum(),
        "n_possible": counts.size(),
    }
    table = pd.DataFrame(columns, dtype=np.float64).rename_axis("time").to_xarray()
    table["maximum"].attrs = {"long_name": "sea surge", "units": "cm"}
    return table


def _read_global_temperature() -> xr.Dataset:
    """The yearly means of NASA's table. A fixed extract of it in the data folder comes first."""
    if extract := _find_copy(*_GISTEMP_TO_2024):
        anomaly = pd.read_csv(extract, index_col=0).iloc[:, 0]
    else:
        name = "GLB.Ts+dSST.csv"
        url = f"{_NASA}/gistemp/tabledata_v4/{name}"
        path = _find_copy(name, None) or _download(url, name, None)
        try:  # "J-D" is January to December. It is *** until the year is over.
            table = pd.read_csv(path, skiprows=1, index_col="Year", na_values="***")
            anomaly = table["J-D"].astype(np.float64).dropna()
        except (KeyError, ValueError) as error:
            raise OSError(f"{path} is not NASA's table. Replace it with {url}.") from error
    attrs = {"long_name": "global mean temperature, from that of 1951 to 1980", "units": "degC"}
    years = {"year": anomaly.index.to_numpy(np.int64)}
    return xr.Dataset({"anomaly": ("year", anomaly.to_numpy(np.float64), attrs)}, years)


_RECORDS = {
    "global_temperature": _ExampleRecord(
        _read_global_temperature, [], "GISTEMP v4, NASA Goddard Institute for Space Studies"
    ),
    "simulated_rain": _ExampleRecord(_simulate, [], "Simulated by xevmiss"),
    "simulated_models": _ExampleRecord(_simulate_models, [], "Simulated by xevmiss"),
    "plymouth_ozone": _ExampleRecord(
        _read_ozone,
        [
            _RemoteFile(
                _EVMISSING,
                "OzonePlymouth.csv",
                "4147d24b7c0ce96246e6a2dc725f4af8c00aa12fa532cecd7510e599da045c25",
            )
        ],
        "Crown copyright, Defra UK-AIR, under the Open Government Licence",
    ),
    "brest_surges": _ExampleRecord(
        _read_surges,
        [
            _RemoteFile(
                _RENEXT,
                "Brest.csv",
                "2041c96bd27e5447d685234175f5a2b5ce51376e04d63c5f6babd006dc1705b4",
            ),
            _RemoteFile(
                _RENEXT,
                "Brest_missing.csv",
                "4fe32135035e3eb3454cbb6233261933656cb32e00bd4fd3d65e7fc40ddc91fb",
            ),
        ],
        "SHOM, by way of the R package Renext",
    ),
    "eobs_tx": _ExampleRecord(
        xr.load_dataset,
        [
            _RemoteFile(
                _GRIDCLIMIND,
                "tx_0.25deg_reg_1950-2016.nc",
                "aae91022d0a543b335c9ff6b0707aeb18016623aa551b3b11ed17c5ae50dd009",
            )
        ],
        "E-OBS, from ECA&D",
    ),
    "eobs_rr": _ExampleRecord(
        xr.load_dataset,
        [
            _RemoteFile(
                _GRIDCLIMIND,
                "rr_0.25deg_reg_1950-2016.nc",
                "14dcad32904da2a6d0627b2d0abc4a0835fab7a9f3854d1bf18fe075f193afaa",
            )
        ],
        "E-OBS, from ECA&D",
    ),
    "ahccd": _ExampleRecord(
        xr.load_dataset,
        [
            _RemoteFile(
                _XCLIM,
                "ahccd_1950-2013.nc",
                "7e9a1f61c1d04ca257b09857a82715f1fa3f0550d77f97b7306d4eaaf0c70239",
            )
        ],
        "Environment and Climate Change Canada",
    ),
}
