"""Each agency's layout gives the count, the maximum and its date that were written into it."""

import json
import warnings

import numpy as np
import pytest

from xevmiss.text import read_table


@pytest.mark.parametrize("index", range(33))
def test_layout(data, reference, index):
    case = json.loads((reference / "text_layouts.json").read_text())[index]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        record = read_table(data / "text_layouts" / case["file"], **case["options"])
    (values,) = (record[name].squeeze() for name in record if not name.startswith("n_"))
    assert (values.count().item(), values.max().item()) == (case["n_values"], case["maximum"])
    when = np.datetime_as_string(values.idxmax("time").values, "s")
    assert when.startswith(case["date_of_maximum"])
    assert record.indexes["time"].is_unique
    assert [str(warning.message) for warning in caught] in ([], [record.attrs.get("made_missing")])
