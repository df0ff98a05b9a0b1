import base64
import io
import os
import re
import shutil
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import geoassim as ga
from geoassim import diagnostics
from tests import cases

NAME = '<script>alert(1)</script>"$x^$'
GRID = ga.make_grid(lat=(40, 46), lon=(0, 8), step=0.5)
TRUE = ga.Exponential(10, "200 km")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "\n"


@pytest.fixture
def page(tmp_path):
    def make(source, **options):
        ga.plot.report(source, tmp_path / "a.html", **options)
        return Page(tmp_path / "a.html")

    return make


def network(count=200, days=1, **more):
    """In the west of the grid, with errors of 2, from fields of the covariance TRUE."""
    random = np.random.default_rng(0)
    lat, lon = random.uniform(40, 46, count), random.uniform(0, 4, count)
    fine = ga.make_grid(lat=(40, 46), lon=(0, 4), step=0.05)
    at = ga.make_observations(0, lat, lon)[["lat", "lon"]].reset_coords().data_vars
    values = 60 + TRUE.sample(fine, max(days, 2), seed=1)[:days].sel(at, method="nearest").values
    values = values.ravel() + random.normal(0, 2, count * days)
    time = np.datetime64("2020-07-01") + np.repeat(np.arange(days), count)
    own = {"variable": "ozone", "units": "ppb", "station": [f"s{n}" for n in range(count)] * days}
    return ga.make_observations(
        values, np.tile(lat, days), np.tile(lon, days), 2, time=time, **own | more
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("factor", "verdict"), [(1, "held"), (0.4, "were too narrow"), (3, "were wider than needed")]
)
def test_the_verdict_follows_the_truth(page, factor, verdict):
    obs = network()
    obs = obs.assign(error=obs["error"] * factor)
    method = ga.OI(ga.Exponential(10 * factor, "200 km"))
    text = page(ga.analyze(GRID + 60, obs, method)).text
    assert text.startswith("\n" * text.index("A") + "Analysis of ozone, 2020-07-01\n")
    assert f"The error bars {verdict} at withheld stations." in text
    scores = ga.cross_validate(GRID + 60, obs, method).attrs
    assert f"Of 200 withheld values of ozone at 200 stations, {scores['coverage_90']:.0%}" in text
    assert f"The rms error was {scores['rmse']:.3g} ppb" in text
    if factor != 1:
        needed = float(re.search(r"Intervals (\S+) times", text)[1])
        assert needed == pytest.approx(1 / factor, rel=0.2)
    # The eastern half has no stations, and the first column or two of it are within reach.
    assert 38 < int(re.search(r"(\d+)% of the map of .* lies over", text)[1]) < 50


@pytest.mark.long
def test_what_is_not_tested_is_not_called_sound(page):
    obs, prior = network(), 60 + ga.Exponential(1, "200 km").sample(GRID, 10, seed=0)
    result = ga.analyze(prior, obs, cases.LETKF)
    text = page(result).text
    assert "were not tested at withheld stations. Those of the background were far too" in text
    assert "The spread of the 10 members" in text and "more=[scores]" in text
    scores = ga.cross_validate(prior, obs, cases.LETKF)
    assert "were too narrow at withheld" in page(result, more=[scores]).text
    assert "Cross-validation of ozone, 2020-07-01" in page(scores).text


@pytest.mark.long
def test_rejections_assumptions_and_warnings_reach_the_verdict(geoassim, tmp_path):
    table = network(60).to_dataframe().drop(columns="error").assign(time="2020-07-01 14:00")
    table.loc[5, "value"], table.loc[6, "value"] = 900, np.nan
    table.to_csv("stations.csv", index=False)
    done = geoassim("analyze stations.csv --units ppb --step 0.5 -o a.nc --report a.html")
    assert done.code == 0, done.err
    verdict = Page(tmp_path / "a.html").text.partition("\nMaps\n")[0]
    for said in (
        "used 58 of 60 observations",
        "1 rejected by the buddy check, at s5 (1)",
        "The times are UTC, since no zone is named.",
        "which was fitted",
        "What was warned of?\n1 of 60 observations are not used",
        "Of 58 withheld values",
    ):
        assert said in verdict


@pytest.mark.long
def test_a_run_is_scored_at_stations_that_a_second_run_lacks(geoassim, tmp_path):
    table = network(40, days=3).to_dataframe()
    table.to_csv("all.csv", index=False)
    is_out = table["station"].isin(sorted(set(table["station"]))[::5])
    table[~is_out].to_csv("rest.csv", index=False)
    (GRID + 60).rename("ozone").to_netcdf("grid.nc")
    options = "--background grid.nc --std 10 --length 200km --timescale 1d"
    assert geoassim(f"cycle all.csv {options} -o all.nc --report a.html").code == 0
    assert geoassim(f"cycle rest.csv {options} -o rest.nc").code == 0
    at = table[is_out].to_xarray()
    found = ga.open_analysis("rest.nc").mean.interp(lat=at.lat, lon=at.lon, time=at.time)
    text = Page(tmp_path / "a.html").text
    assert "Of 24 withheld values of ozone at 8 stations" in text and "Too few values" in text
    said = float(re.search(r"The rms error was ([\d.]*\d)", text)[1])
    assert said == pytest.approx(float(((found - at.value) ** 2).mean() ** 0.5), rel=0.01)


@pytest.mark.long
def test_a_negative_concentration_is_named(page):
    obs = ga.make_observations([0, 0], [41, 42], 1, 1, units="ppb")
    background = (GRID + 50 * (GRID["lon"] < 2) + 1).assign_attrs(units="ppb")
    text = page(ga.analyze(background, obs, ga.OI(TRUE))).text
    assert re.search(r"The map falls to -[\d.]+ ppb", text) and "at least 10 stations" in text


@pytest.mark.long
def test_a_report_stands_alone_and_keeps_text_as_text(page):
    obs = cases.scattered(40, variable=NAME, station=[f"<b>$^${n}" for n in range(40)])
    obs["value"][0] = 99
    prior = cases.noise(cases.region(), 6)
    result = ga.analyze(prior, obs, cases.LETKF, checks=[ga.BackgroundCheck()])
    more = [
        diagnostics.innovations(result, by="station"),
        diagnostics.impact(prior, obs, cases.LETKF),
    ]
    made = page(result, notes=[("<i>", "&amp;"), ("Warning", "<u>")], more=more)
    assert not made.tags & {"script", "b", "i", "u", "link"}
    assert all(text in made.text for text in (NAME, "<b>$^$0", "<i>\n&amp;", "background check"))
    assert [link[:22] for link in made.links] == ["data:image/png;base64,"] * 9


@pytest.fixture
def browser():
    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        assert "GEOASSIM_NEEDS_BROWSER" not in os.environ
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.mark.long
def test_in_a_browser(browser, tmp_path):
    hostile = '<img src=x onerror="alert(2)">'
    obs = network(30, days=3, variable=NAME, station=[f"{hostile}{n}" for n in range(30)] * 3)
    obs["value"][0] = 900
    model = ga.models.DampedPersistence(60, "1 day", TRUE)
    run = ga.cycle(GRID + 60, obs, ga.KF(TRUE), model, checks=[ga.BackgroundCheck()])
    ga.plot.report(run, path := tmp_path / "a.html", notes=[(hostile, "</table></script>")])

    tab, events = browser.new_page(), []
    for kind in ("console", "pageerror", "dialog", "requestfailed"):
        tab.on(kind, lambda event: events.append(event))
    requests = []
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto(path.as_uri())
    assert tab.title() == tab.inner_text("h1") == f"Analysis of {NAME}, 2020-07-01 to 2020-07-03"
    assert tab.locator("h1 + section#verdict").count() == 1
    assert f"at {hostile}0 (1)" in tab.inner_text("#verdict")
    assert "</table></script>" in tab.inner_text("body") and tab.locator("script").count() == 1

    def shown():
        picture = tab.locator("figure.times img:visible")
        assert picture.count() == 1 and picture.evaluate("one => one.naturalWidth") > 500
        assert picture.get_attribute("data-time") == tab.inner_text("output")
        return tab.inner_text("output"), picture.get_attribute("src")

    seen = [shown()]
    tab.get_by_role("button", name="Later").click()
    seen.append(shown())
    tab.get_by_role("slider").press("End")
    seen.append(shown())
    tab.get_by_role("button", name="Later").click()
    assert shown() == seen[2]
    tab.get_by_role("button", name="Earlier").click()
    assert shown() == seen[1]
    assert [time for time, _ in seen] == list(pd.date_range("2020-07-01", periods=3).astype(str))
    pictures = [Image.open(io.BytesIO(base64.b64decode(src.split(",")[1]))) for _, src in seen]
    assert (
        len({one.tobytes() for one in pictures}) == 3 and len({one.size for one in pictures}) == 1
    )
    assert events == []
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


@pytest.mark.long
def test_a_quantity_with_few_stations_is_neither_passed_nor_covered_by_another(page):
    both = ga.join_observations([network(), network(9, variable="no2")])
    state = xr.Dataset({"no2": GRID + 60, "ozone": GRID + 60})
    text = page(ga.analyze(state, both, ga.OI({"no2": TRUE, "ozone": TRUE}))).text
    assert "of ozone held at withheld stations. Those of no2 were not tested." in text
    assert int(re.search(r"(\d+)% of the map of no2", text)[1]) > 60


@pytest.mark.long
def test_rejected_values_are_scored_and_do_not_train(page):
    obs = network(60)
    obs["value"][0] = 900
    checks = [ga.RangeCheck(0, 200)]
    text = page(ga.analyze(GRID + 60, obs, ga.OI(TRUE), checks=checks)).text
    scores = ga.cross_validate(GRID + 60, obs, ga.OI(TRUE), checks=checks).attrs
    assert f"{scores['coverage_90']:.0%} lay inside" in text
    assert f"The rms error was {scores['rmse']:.3g} ppb" in text


@pytest.mark.long
def test_a_coarse_grid_and_shared_sites_are_named(page):
    obs = network(40)
    twins = ga.join_observations([obs, obs.assign(station=obs["station"] + "b")])
    text = page(ga.analyze(GRID[::4, ::4] + 60, twins, ga.OI(TRUE))).text
    assert "Too many stations share a site" in text and "The grid is too coarse" in text
    fine = ga.make_grid(lat=(40, 46), lon=(0, 4), step=0.05)
    assert "too coarse" not in page(ga.analyze(fine + 60, obs, ga.OI(TRUE))).text
