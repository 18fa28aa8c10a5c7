"""Damage text files at random: `read_table` must give a Dataset or a TableError, and do so soon.

The samples are written here. More are taken from $XEVMISS_DATA_DIR/text_layouts if it exists.
"""

import os
import random
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.measure import report
from xevmiss import EvmissWarning, TableError, read_table

SAMPLES = [
    "Title\ndate;x (mm);flag\n13/02/2001 06:00;1,5;G\n13/02/2001 07:00;;Y\n\nEnd of data\n",
    "id,year,x,n_observed,n_possible\nA,2001,5,300,365\nB,2001,6,200,365\nA,2002,7,10,365\n",
    "year,lower,upper\n2000,,300\n2001,400,600\n2002,5,5\n2003,6,6\n2004,7,7\n",
    "id,year,x,at_least\nA,2000,5,\nA,2001,,9\nB,2002,6,\n",
    "year,r1,r2,r3\n2000,9,8,8\n2001,7,5,\n",
    "date,x\n" + "".join(f"2001-01-01T00:{n:02}:00.5+01:00,{n}\n" for n in range(60)),
    "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec\n2001" + ",1.5" * 12,
    "17-21 TX : heat in 0.1 C\nSTAID,SOUID,DATE,TX,Q_TX\n9,1,20010101, 9, 0\n9,1,20010102, 8, 1",
    "yyyy mm tmax tmin af rain sun\ndegC degC days mm hours\n2001 1 8.9* 3 --- 85 4# Provisional",
    "Climate ID,Date/Time,Total Precip (mm),Total Precip Flag\n7,2001-01-01,0,C\n7,2001-01-02,9,A",
]
SCRAPS = [*"\"',;\t |\n\r#-:./0 9", "", "9999", "-999", "NA", "inf", "1e999", "date", "year", "day"]
SCRAPS += ["time", "station", "mm", "lower", "n_observed", "00", "31", "²", "٣", "[END]", "\ufdd0"]
OPTIONS = [
    {"wide": True},
    {"ranked": True},
    {"date_format": "%d/%m/%Y"},
    {"date_format": "%y%m%d"},
    {"missing_values": ["MM", -999, 1]},
]


def damaged(content, rng):
    for _ in range(rng.randint(1, 4)):
        lines = content.split(b"\n")
        line = rng.randrange(min(len(lines), rng.choice([3, 8, 1000])))
        start = sum(map(len, lines[:line])) + line + rng.randint(0, len(lines[line]))
        scrap = rng.choice(SCRAPS).encode() if rng.random() < 0.9 else rng.randbytes(2)
        old = rng.choice(SCRAPS).encode() or b","
        content = rng.choice(
            [
                content[:start] + scrap + content[start + rng.choice([0, 1, 4, 12]) :],
                content[:start] + scrap + content[start + rng.choice([0, 1, 4, 12]) :],
                content[:start],
                content.replace(old, scrap),
                b"\n".join(lines[:line] + lines[line + 1 :]),
                b"\n".join(lines[: line + 1] + lines[line:]),
            ]
        )
    return content


def options_for(content, rng):
    words = content[:600].decode("latin-1").translate(str.maketrans(',;"', "   ")).split()

    def name():
        return rng.choice(words if words and rng.random() < 0.7 else ["column_1", "column_2"])

    named = [{key: name()} for key in ("variable", "station_column", "time_column")]
    named += [{"time_column": f"{name()},{name()}"}, {"where": {name(): [name(), 1]}}]
    chosen = rng.sample([*OPTIONS, *named], rng.choice([0, 0, 1, 1, 2]))
    return {key: value for option in chosen for key, value in option.items()}


def main(seconds=180, seed=0):
    rng, outcomes, faults, slowest = random.Random(seed), Counter(), set(), 0
    layouts = Path(os.environ.get("XEVMISS_DATA_DIR", "."), "text_layouts").glob("*")
    samples = [text.encode() for text in SAMPLES] + [p.read_bytes() for p in sorted(layouts)]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", EvmissWarning)
        path, end = Path(folder) / "record.txt", time.monotonic() + seconds
        while time.monotonic() < end:
            start = time.process_time()
            content = damaged(rng.choice(samples), rng)
            options = options_for(content, rng)
            path.write_bytes(content)
            try:
                record = read_table(path, **options)
                assert {values.dtype for values in record.values()} == {np.dtype(float)}
                assert not np.isnat(record.time.values).any()
                outcomes["read"] += 1
            except TableError as error:
                outcomes["refused" if str(error).isprintable() else "faults"] += 1
            except Exception as error:
                outcomes["faults"] += 1
                own = [
                    f for f in traceback.extract_tb(error.__traceback__) if "xevmiss" in f.filename
                ]
                place = (own[-1].filename, own[-1].lineno) if own else None
                if place not in faults:
                    faults.add(place)
                    print(f"{error!r:.200} at {place} with {options} on {content[:300]}")
            slowest = max(slowest, time.process_time() - start)
    detail = f"{outcomes['read']:,} read, {outcomes['refused']:,} refused; slowest {slowest:.1f} s"
    return report(
        "Damaged files that raise another error", outcomes["faults"], at_most=0, detail=detail
    )
