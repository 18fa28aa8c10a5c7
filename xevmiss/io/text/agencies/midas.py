"""The Met Office's MIDAS archive, in BADC-CSV.

A site (`src_id`) may have several gauges (`id`), one after another or side by side, and an
observation may be there in several versions. They are made one series for the site, unless the
caller asks for the gauges with `station_column="id"`.
"""

import csv
import re
from dataclasses import replace

import numpy as np

from xevmiss.io.text.cells import as_units, gap, is_missing, plain_number, quote_all
from xevmiss.io.text.source import (
    ACCUMULATED,
    MIXED_TIMES,
    SUSPECT,
    TextSource,
    rows_in_totals,
    use_station,
)
from xevmiss.io.text.table import Column, Integers, Table, group_rows

_NOT_MEASURED = re.compile(r"id|id_type|src_id|version_num|rec_st_ind|ob_.*|.*_[qj]|.*_stmp_.*")
_BY_GAUGE = "Give station_column='id' to fit each gauge, or where= the column 'id' to choose one."


def read_midas(source: TextSource) -> Table:
    """Read a MIDAS file, whose table lies between the lines "data" and "end data"."""
    table = source.table(start=r"^\W*data\W*$")
    table.attrs = MIXED_TIMES
    date = table.get("ob_date") or table.get("ob_end_time") or table.get("ob_time")
    use_station(table, "id") or use_station(table, "src_id")
    if date:
        table.time_column = date.name
        table = table.best_rows(_observations(table, "src_id", "id"), _merit(table))
        table.value_names = [c.name for c in table.columns if not _NOT_MEASURED.fullmatch(c.name)]
    _apply_flags(table, source)
    site = source.hints.station_column or ("src_id" if table.get("src_id") else "id")
    use_station(table, site)
    return _merge_gauges(table, site, source.hints.variable) if date else table


def _observations(table: Table, *names: str) -> Integers:
    """Number the rows, so that two share a number if they share a time and these columns."""
    columns = (table.get(name) for name in (str(table.time_column), *names))
    return group_rows(column.codes for column in columns if column)


def _period(table: Table) -> Column | None:
    return table.get("ob_day_cnt") or table.get("ob_hour_count")


def _is_usual(period: Column) -> np.ndarray:
    return np.asarray(period.codes == np.bincount(period.codes).argmax())


def _merit(table: Table) -> np.ndarray:
    """Rank the rows of one time: first by having the usual period, then by being checked.

    The checked version of a row has the version number 1.
    """
    merit = np.zeros(len(table.lines))
    if period := _period(table):
        merit[_is_usual(period)] += 2
    if version := table.get("version_num"):
        merit[version.isin("1")] += 1
    return merit


def _apply_flags(table: Table, source: TextSource) -> None:
    units = _units(source)
    days, hours = table.get("ob_day_cnt"), table.get("ob_hour_count")
    in_total = rows_in_totals(table, source, days.apply(plain_number, float)) if days else None
    for column in [c for c in table.columns if not _NOT_MEASURED.fullmatch(c.name)]:
        if quality := table.get(f"{column.name}_q"):
            # The flag has five digits. The first is 2 or 3 for a total of several days, and the
            # third is 1 for a suspect value.
            digits = np.nan_to_num(quality.apply(plain_number, float), posinf=0, neginf=0)
            column = column.with_gaps(np.isin(digits // 10_000, (2, 3)), ACCUMULATED)
            column = column.with_gaps(digits // 100 % 10 == 1, SUSPECT)
        if in_total is not None:
            column = column.with_gaps(in_total, ACCUMULATED)
        if hours and column.name.startswith("prcp"):
            column = column.with_gaps(
                ~_is_usual(hours), gap("measured over another number of hours")
            )
        table.put(column, units.get(column.name))


def _units(source: TextSource) -> dict[str, str | None]:
    lines = re.findall(r"^\"?long_name[\",].*", source.head, re.MULTILINE)
    rows = [next(csv.reader([line])) for line in lines]
    return {row[1]: as_units(row[3]) for row in rows if len(row) > 3}


# One series from a site's several gauges


def _merge_gauges(table: Table, site: str, wanted: str | None) -> Table:
    """One row for each site and time. The gauge with most rows leads, and others fill its gaps."""
    table = table.best_rows(_observations(table, site), np.zeros(len(table.lines)))  # For where=
    gauge = table.get("id")
    if gauge is None or len(gauge.texts) == 1 or gauge is table.get(site):
        return table
    table = _drop_other_periods(table, site)
    observation = _observations(table, site)
    if observation.max() + 1 == len(observation):
        return table
    gauge = table.find("id", "station_column")
    order = np.lexsort([gauge.codes, -np.bincount(gauge.codes)[gauge.codes], -_merit(table)])
    leading = order[np.unique(observation[order], return_index=True)[1]]
    merged, differing = table.take(leading), np.zeros(len(observation), bool)
    for column in table.columns:
        if column.name not in (table.value_names or ()):
            continue
        has_value = ~column.apply(is_missing)
        filled, rows = order[has_value[order]], leading.copy()
        found, firsts = np.unique(observation[filled], return_index=True)
        rows[found] = filled[firsts]
        merged.put(replace(column.take(rows), lines=merged.lines))
        if wanted is None or column in table.columns_named(wanted):
            values = column.apply(plain_number, float)
            differing |= np.abs(values - values[rows][observation]) > 0
    if differing.any():
        is_shared = np.isin(observation, observation[differing])
        names = quote_all(dict.fromkeys(gauge.take(order[is_shared[order]]).texts), 4)
        count = len(np.unique(observation[differing]))
        merged.remarks.append(
            f"The gauges {names} under 'id' differ at {count:,} times, and the first was used. "
            + _BY_GAUGE
        )
    return merged


def _drop_other_periods(table: Table, site: str) -> Table:
    """Leave out a second gauge's rows for periods that the site's main gauge does not measure.

    Maxima of 12 hours, say, would otherwise halve the step of a series of daily maxima.
    """
    period, gauge, sites = _period(table), table.find("id", "station_column"), table.get(site)
    if period is None or sites is None:
        return table
    is_other = np.zeros(len(table.lines), bool)
    for code in range(len(sites.texts)):
        rows = np.flatnonzero(sites.codes == code)
        own = rows[gauge.codes[rows] == np.bincount(gauge.codes[rows]).argmax()]
        is_other[rows] = ~np.isin(period.codes[rows], period.codes[own])
    if not is_other.any():
        return table
    table.remarks.append(
        f"{is_other.sum():,} rows of the gauge {quote_all(gauge.take(is_other).texts, 4)} under "
        f"'id' cover another length of time than the main gauge's, and were left out. {_BY_GAUGE}"
    )
    return table.take(~is_other)
