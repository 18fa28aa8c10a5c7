import base64
import http.server
import json
import os
import re
import shutil
import subprocess
import threading
from functools import partial
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import rain_grid, rain_network, rain_series

import xevmiss
from xevmiss.core.flags import CAUTIONS, STATUSES
from xevmiss.report import html, markup, scope
from xevmiss.report import record as record_chapter
from xevmiss.report.facts import rebuild_call
from xevmiss.report.html import write_report

pytestmark = pytest.mark.slow

MARKUP = '</title></pre><script>document.title="ran"</script><img src="leak.png">$\\oops$ & "q"'
BROWSER_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


class Page(HTMLParser):
    """The tags, the text, and each table's rows by their first cell."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.parts, self.rows, self.images, self.row = set(), [], [], [], None
        self.feed(html)
        self.text = " ".join(" ".join(self.parts).split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.images += [dict(attrs)["src"]] if tag == "img" else []
        if tag == "tr":
            self.rows.append(row := [])
            self.row = row

    def handle_endtag(self, tag):
        self.row = None if tag == "tr" else self.row

    def handle_data(self, data):
        self.parts.append(data)
        if self.row is not None:
            self.row.append(data)

    def after(self, label):
        return next(row[1:] for row in self.rows if row[0] == label)


@pytest.fixture
def written(tmp_path, monkeypatch):
    """The page without its figures, which take most of the time."""
    for module in (html, scope, record_chapter):
        monkeypatch.setattr(module, "draw_image", lambda caption, *_, **__: f"[{caption}]")
    return lambda fit, **point: Page(
        write_report(fit, tmp_path / "r.html", point).read_text("utf-8")
    )


@pytest.fixture(scope="module")
def marked_up(tmp_path_factory):
    """A whole page, for a network in which every name is markup."""
    record = rain_network((MARKUP, "Liège", "東京", "a\x1bb"))
    record = record.assign_coords(lat=("station", [40, 41, 42, 40.5]), note=MARKUP)
    record.rain.attrs = {"long_name": MARKUP, "units": MARKUP}
    wrong = {"station": [MARKUP], "start": ["1995-03"], "reason": [MARKUP]}
    fit = record.assign_attrs(history=MARKUP).evmiss.fit(exclude=wrong, covariates="year")
    fit.attrs |= dict.fromkeys(["xevmiss_files", "xevmiss_command"], MARKUP)
    return write_report(
        fit, tmp_path_factory.mktemp("page") / "report.html", {"station": MARKUP}, MARKUP
    )


def test_users_text_stays_text(marked_up):
    page = Page(marked_up.read_text("utf-8"))
    assert not page.tags & {"script", "link", "iframe", "object", "svg"}
    assert all(name in page.text for name in (f"station {MARKUP}", "東京", r"a\x1bb"))
    assert "Not drawn" not in page.text
    assert len(page.images) >= 8
    assert all(source.startswith("data:image/") for source in page.images)
    assert not plt.get_fignums()


@pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")
@pytest.mark.parametrize("kind", ["durations", "site", "study"])
def test_users_text_stays_text_on_every_kind_of_page(kind, tmp_path):
    names = [f"{MARKUP}{k}" for k in range(12)]
    places = np.random.default_rng(0).uniform(40, 42, (2, len(names)))
    record = rain_network(names).assign_coords(
        lat=("station", places[0]), lon=("station", places[1])
    )
    record.rain.attrs = {"long_name": MARKUP, "units": MARKUP}
    if kind == "durations":
        result = record.isel(station=0).evmiss.fit(window=["1D", "2D"], statistic="sum")
    elif kind == "site":
        result = record.evmiss.fit().evmiss.interpolate({"lat": 41, "lon": 41})
    else:
        one, two = (record.isel(station=k, drop=True).evmiss.fit(covariates="year") for k in (0, 1))
        result = xevmiss.attribute({names[0]: one}, {names[1]: two}, 25, reference={"year": 1990})
    page = Page(result.evmiss.report(tmp_path / "r.html", title=MARKUP).read_text("utf-8"))
    assert not page.tags & {"script", "link", "iframe", "object", "svg"}
    assert all(source.startswith("data:image/") for source in page.images)
    assert len(page.images) >= 2
    assert page.text.count(MARKUP) > 3
    assert "Not drawn" not in page.text


@pytest.fixture
def browser(tmp_path):
    program = shutil.which("chromium") or pytest.skip("needs chromium on PATH")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    flags = [*BROWSER_FLAGS.split(), *["--no-sandbox"] * is_root, f"--user-data-dir={tmp_path}/b"]
    run = partial(subprocess.run, capture_output=True, check=True, timeout=180, encoding="utf-8")
    return lambda *words: run([program, *flags, *words]).stdout


FRAME = """<link rel="icon" href="data:,"><iframe src="report.html" width="680" onload="
const page = contentDocument, root = page.documentElement;
document.body.textContent = JSON.stringify({title: page.title, overflow: root.scrollWidth -
root.clientWidth, widths: [...page.images].map(image => image.naturalWidth)})"></iframe>"""


def test_a_browser_shows_and_prints_the_page_and_asks_for_nothing_else(marked_up, browser):
    folder, asked = marked_up.parent, []
    (folder / "frame.html").write_text(FRAME)

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as s:
        threading.Thread(target=s.serve_forever, daemon=True).start()
        try:
            dom = browser("--dump-dom", f"http://127.0.0.1:{s.server_port}/frame.html")
        finally:
            s.shutdown()
    found = json.loads(Page(dom).text)
    assert asked == ["/frame.html", "/report.html"]
    assert found["title"].endswith(MARKUP)
    assert found["overflow"] == 0
    assert len(found["widths"]) >= 8
    assert min(found["widths"]) > 500

    browser(f"--print-to-pdf={folder / 'report.pdf'}", marked_up.as_uri())
    printed = (folder / "report.pdf").read_bytes()
    assert 3 <= len(re.findall(rb"/Type /Page\b", printed)) <= 15
    assert printed.count(b"/Subtype /Image") >= len(found["widths"])


def gappy():
    record = rain_series(30)
    record.rain[3700:3990] = record.rain[7305:7670] = np.nan
    return record.isel(time=slice(200, None))


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "discard"}, {"method": "events"}, {"extreme": "min", "covariates": "year"}],
)
def test_other_methods_give_what_the_record_would(written, options):
    page = written(gappy().evmiss.fit(**options))
    methods = {"adjust", "naive", "discard"} - {options.get("method", "adjust")}
    labels = {m: next(row[0] for row in page.rows if row[0].endswith(f"({m})")) for m in methods}
    changes = {labels[method]: {"method": method} for method in methods} | {"Gumbel": {"shape": 0}}
    if "covariates" in options:
        changes["No trend"] = {"covariates": None}
    else:
        changes["L-moments"] = {"estimator": "lmoments"}
    for method, change in changes.items():
        other = gappy().evmiss.fit(**options | change).sel(return_period=100)
        expected = [other[f"return_level{end}"].item() for end in ("", "_lower", "_upper")]
        assert [*map(float, page.after(method)[:3])] == pytest.approx(expected, abs=0.051)


def floods():
    """Gauged from 1970. Before, only the floods over 190 are known: one exactly, one by a range."""
    years = pd.Index(range(1850, 2021), name="year")
    peaks = pd.Series(np.random.default_rng(1).gumbel(100, 30, len(years)), years)
    is_old, (exact, ranged, *passed) = years < 1970, years[(years < 1970) & (peaks > 190)]
    lower = pd.Series({ranged: 200, **dict.fromkeys(passed, 190), 1999: 120}).reindex(years)
    upper = pd.Series(190.0, years).where(is_old & (peaks <= 190))
    upper[ranged] = 260
    known = peaks.where((~is_old | (years == exact)) & (years != 1999))  # The gauge was overtopped.
    return {"maxima": known, "lower": lower, "upper": upper}


def test_historical_floods_are_compared_with_the_gauged_years_alone(written):
    page = written(xevmiss.from_blocks(**floods()).evmiss.fit())
    gauged = xevmiss.from_blocks(**{n: v.loc[1970:] for n, v in floods().items()}).evmiss.fit()
    level, *_, n_years = page.after("The gauged years alone")
    assert float(level) == pytest.approx(gauged.return_level.values[-1], abs=0.51)
    assert n_years == "51"
    assert page.after("115 years, 1850 to 1969") == ["below 190"]
    assert not any(word in page.text for word in ("Gaps", "complete", "Missing", "blocks"))


def test_the_answer_comes_first_and_no_chapter_or_row_is_idle(written, tmp_path):
    fit = xevmiss.from_blocks(floods()["maxima"].loc[2000:].rename("value")).evmiss.fit()
    level = fit.sel(return_period=100)
    page = written(fit)
    opening = next(part for part in page.parts if part.startswith("The 100-year level is"))
    expected = [level[f"return_level{end}"].item() for end in ("", "_lower", "_upper")]
    found = re.match(r".* is (\S+) \(95% interval: (\S+) to (\S+)\)", opening).groups()
    assert [*map(float, found)] == pytest.approx(expected, abs=0.51)
    chapters = re.findall("<h2.*?>(.*)</h2>", (tmp_path / "r.html").read_text("utf-8"))
    assert not {"Cautions", "The trend", "All the levels"} & set(chapters)
    assert "of value" not in page.text
    # A gap of one day leaves the methods for gaps with nothing to tell apart.
    record = rain_series().fillna(1)
    record.rain[100] = np.nan
    assert 'Gaps ignored (naive): the same as "This fit".' in written(record.evmiss.fit()).text


@pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")
def test_a_doubted_year_is_left_out_for_comparison_and_a_rejection_is_at_the_head(written):
    record = rain_series(40)
    record.rain[5000] = 400
    page = written(record.evmiss.fit())
    without = record.evmiss.fit(exclude={"start": ["2003"]}).return_level.values[-1]
    assert float(page.after("Without the years that are doubted")[0]) == pytest.approx(
        without, 0.02
    )
    assert page.text.index("The test of fit rejects") < page.text.index("Quantity")


def test_a_trend_is_counted_where_it_is_significant(written):
    record = rain_grid(40)
    record.rain[:, 1, :2] *= np.exp(0.02 * (record.time.dt.year.values - 1990))[:, None]
    fit = record.evmiss.fit(covariates="year", trend="proportional", interval="delta")
    page = written(fit, lat=41, lon=3)
    assert "significant in 2 of the 5 cells" in page.text
    per_decade = float(re.search(r"the change in the levels is (\S+)% per decade", page.text)[1])
    assert per_decade == pytest.approx(100 * np.expm1(0.2), abs=4)


def test_windows_do_not_swell_the_missing_share(written):
    record = rain_series().fillna(1)
    record.rain[5::20] = np.nan
    sums = {"statistic": "sum", "interval": None, "max_missing": 1}
    with pytest.warns(xevmiss.EvmissWarning, match="no_complete_block"):
        both, long = (record.evmiss.fit(window=w, **sums) for w in (["3D", "1D"], "3D"))
    assert "Gaps make up 5.0% of the record" in written(both).text
    assert "5.0% of the record" in both.evmiss.summary()
    assert "15.0% of the 3-day sums" in long.evmiss.summary()


@pytest.mark.parametrize("title", ["", 3])
def test_a_title_must_be_text(title, tmp_path):
    with pytest.raises(ValueError, match="title must be some text"):
        rain_series().evmiss.fit().evmiss.report(tmp_path / "r.html", title=title)


def test_what_was_left_out_is_named(written):
    page = written(gappy().evmiss.fit(method="discard"))
    assert page.after("2000")[0] == "76 of 366"
    assert page.after("2000")[-1] == "too few values"
    assert "There are no values for 2010." in page.text
    assert "covers only part of each: 1990." in page.text


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"season": [11, 12, 1], "extreme": "min", "shape_prior": (0.1, 0.2), "interval": None},
        {"block": "YS-OCT", "window": 3, "statistic": "sum", "return_periods": [7]},
        {"window": ["1D", "3D"], "statistic": "sum", "min_periods": 1, "pool": "windows"},
        {"peaks_per_year": 3, "gap_risk": 2, "shape": 0},
        {"covariates": "year", "trend": "proportional", "at": 1999, "method": "discard"},
    ],
)
def test_the_call_makes_the_fit(options):
    fit = rain_series().evmiss.fit(**options)
    xr.testing.assert_allclose(eval(rebuild_call(fit), {"record": rain_series()}), fit)


def test_the_call_for_given_extremes(written):
    minima = xr.DataArray(np.random.default_rng(0).normal(size=(20, 3)), dims=["t", "run"])
    table = xevmiss.from_blocks(minima, dim="t", extreme="min")
    fit = table.evmiss.fit(members="run")
    call = next(part for part in written(fit).parts if "table.evmiss.fit(" in part)
    xr.testing.assert_allclose(eval(call, {"table": table}), fit)


@pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")
def test_a_pooled_fit_is_compared_with_a_plain_one(written):
    record = rain_grid(shape=(4, 5))
    page = written(record.evmiss.fit(pool="neighbours"), lat=41, lon=4)
    plain = record.evmiss.fit().sel(lat=41, lon=4, return_period=100)
    at_point = [row for row in page.rows if row[0] == "No pooling"][-1]
    assert float(at_point[1]) == pytest.approx(plain.return_level.item(), abs=0.05)
    assert "Borrowed:" in page.text


def test_each_flag_has_its_remedy(written):
    fit = rain_grid(shape=(2, len(STATUSES))).evmiss.fit()
    fit["cautions"][0, 0] = sum(flag.code for flag in CAUTIONS.values())
    fit["status"][1, :] = [flag.code for flag in STATUSES.values()]
    text = written(fit).text
    assert all(flag.remedy in text for flag in (*STATUSES.values(), *CAUTIONS.values()))
    assert "Read the cautions" in text


def test_a_grid_shows_the_chosen_point_or_says_that_it_chose(written, monkeypatch):
    fit = rain_grid().evmiss.fit()
    page = written(fit, lat=41.1, lon=3.9)
    level = fit.return_level.sel(lat=41, lon=4, return_period=50).item()
    assert float(page.after("50")[1]) == pytest.approx(level, abs=0.05)
    assert "At lat 41, lon 4" in page.text
    assert "as an example" not in page.text
    eager = written(fit).text
    assert "as an example" in eager
    monkeypatch.setattr(scope, "CHUNK_VALUES", 0)
    assert written(rain_grid().chunk(lon=1).evmiss.fit()).text == eager


def test_a_network_lists_every_station(written):
    fit = rain_network(tuple("abcde")).evmiss.fit(return_periods=[50, 5], method="naive")
    own = fit.sel(station="d")
    longest = own.sel(return_period=50)
    expected = [
        *own.return_level.values[::-1],
        longest.return_level_lower,
        longest.return_level_upper,
    ]
    found = [*map(float, written(fit).after("d")[:4])]
    assert found == pytest.approx([*map(float, expected)], abs=0.051)


def test_windows_have_a_table_and_curves_for_each_station(written):
    fit = rain_network(("a", "b")).evmiss.fit(window=["1D", "2D"], statistic="sum", interval=None)
    page = written(fit)
    level = fit.return_level.sel(station="a", window="1D", return_period=10).item()
    depth, intensity, *_ = (float(row[1]) for row in page.rows if row[0] == "24 h")
    assert [depth, intensity] == pytest.approx([level, level / 24], rel=0.01)
    assert page.text.count("against the duration") == 2


def test_too_many_points_are_refused(written):
    fit = rain_grid(shape=(2, 9)).evmiss.fit(method="naive")
    with pytest.raises(ValueError, match=r"leaves 9 cells.*lon"):
        written(fit, lat=40)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rain_series(3).evmiss.fit(),
        lambda: rain_grid(3).evmiss.fit(),
        lambda: (rain_series() * np.nan).evmiss.fit(),
        lambda: rain_series(1).isel(time=slice(90)).evmiss.fit(),
    ],
)
@pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")
def test_a_page_says_why_there_is_no_fit(written, make):
    assert "There is no fit" in written(make()).text


def test_parts_of_a_fit_and_blocks_with_no_years(written):
    fit = rain_grid().evmiss.fit()
    assert "25-year level" in written(fit.sel(return_period=25)).text
    assert "Over the 2 fitted cells" in written(fit.where(fit.lat > 40)).text
    maxima = np.random.default_rng(0).gumbel(size=40)
    assert "100-block level" in written(xevmiss.from_blocks(maxima).evmiss.fit()).text


def test_a_fit_with_no_cells_is_refused(written):
    with pytest.raises(ValueError, match="no cells"):
        written(rain_grid().evmiss.fit().sel(lat=slice(50, 40)))


@pytest.mark.filterwarnings("error::FutureWarning")
def test_stacked_cells(written):
    fit = rain_grid().stack(cell=["lat", "lon"]).evmiss.fit()
    assert "Over the 5 fitted" in written(fit, lat=41, lon=4).text
    assert "ok in 5 of 6" in fit.evmiss.summary()


def test_a_picture_of_noise_stays_small():
    def speckle():
        ax = plt.subplots(figsize=(7, 5.5))[1]
        return ax.imshow(np.random.default_rng(0).random((1000, 1000)), interpolation="nearest")

    picture = markup.draw_image("noise", speckle)
    assert len(base64.b64encode(picture.content)) < 5e6 / 14
