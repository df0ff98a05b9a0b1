import json
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases

DAY = "stations.csv --variable ozone --time 1987-06-19"


@pytest.fixture(autouse=True)
def stations(geoassim):
    lines = ga.datasets.path("ozone").read_text().splitlines(keepends=True)
    Path("stations.csv").write_text(
        "".join([lines[0], *(line for line in lines if "1987-06-1" in line)])
    )


@pytest.mark.long
def test_stations_alone_give_a_map(geoassim):
    done = geoassim(f"analyze {DAY} --family exponential --keep-suspects -o o.nc --plot o.png")
    assert (done.code, done.err) == (0, "")
    assert all(text in done.out for text in ("148 of 148", "mean", "1,4", "observation error"))
    saved = ga.open_analysis("o.nc")
    fit = ga.fit_covariance(
        ga.read_observations("stations.csv"), time="1987-06-19", family="exponential"
    )
    obs = ga.datasets.ozone("1987-06-19")
    obs["error"][:] = fit.error
    expected = ga.analyze(0 * saved.mean, obs, ga.OI(fit.covariance, trend="constant"))
    assert_allclose(saved.mean, expected.mean, rtol=1e-6)
    assert_allclose(saved.variance, expected.variance, rtol=1e-6)
    assert geoassim("plot o.nc -o again.png").code == 0
    assert Path("again.png").read_bytes() == Path("o.png").read_bytes()


@pytest.mark.parametrize("words", ["{day} --background {files}", "--background {files} {day}"])
def test_one_file_a_member(geoassim, words):
    prior = (6 * cases.noise(cases.region(), 3)).rename("o3")
    for number, member in enumerate(prior):
        member.to_netcdf(f"m{number}.nc")
    words = words.format(day=DAY, files="m0.nc m1.nc m2.nc")
    assert (
        geoassim(f"analyze {words} --error 6 --no-checks --cutoff 1500km --members -o o.nc").code
        == 0
    )
    expected = ga.analyze(prior, ga.datasets.ozone("1987-06-19"), cases.LETKF)
    assert_allclose(ga.open_analysis("o.nc").ensemble["o3"], expected.ensemble)


@pytest.mark.long
@pytest.mark.parametrize("members", [None, 8])
def test_a_background_in_other_units_with_nothing_else_given(geoassim, members):
    state = (6e-3 * cases.noise(cases.region(), members)).assign_attrs(units="ppm")
    xr.Dataset({"tracer": state, "other": state}).to_netcdf("b.nc")
    assert "--field" in geoassim(f"analyze {DAY} --background b.nc -o o.nc").err
    done = geoassim(f"analyze {DAY} --background b.nc --field tracer --units ppb -o o.nc")
    assert done.code == 0
    assert ("LETKF" if members else "OI") in done.out
    rows = ga.open_analysis("o.nc").observations
    assert float(rows["value"].mean()) == pytest.approx(0.0653, abs=1e-4)
    assert (rows["value"] - rows["analysis"]).std() < (rows["value"] - rows["background"]).std()


@pytest.mark.long
def test_an_ensemble_drawn_from_the_fit(geoassim):
    assert geoassim(f"analyze {DAY} --method letkf --step 0.5 --members -o o.nc").code == 0
    assert ga.open_analysis("o.nc").ensemble.sizes["member"] == 100


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("analyze absent.csv -o o.nc", "does not exist"),
        ("analyze stations.csv -o o.nc --method letkf", "1987-06-10 to 1987-06-19"),
        (f"analyze {DAY} -o stations.csv", "one of the inputs"),
        (f"analyze {DAY} -o no/o.nc", "folder no does not exist"),
        (f"analyze {DAY} -o o.nc --plot o.doc", ".png"),
        (f"analyze {DAY} -o o.nc --method magic", "oi, var3d"),
        (f"analyze {DAY} -o o.nc --error 0", "positive"),
        (f"analyze {DAY} -o o.nc --members", "no members"),
        (f"analyze {DAY} -o o.nc --cutoff 500", "--method letkf"),
        (f"analyze {DAY} -o o.nc --background stations.csv", "not a netCDF"),
        ("plot stations.csv --report a.html", "an analysis that geoassim wrote"),
        ("demo nothing", "ozone"),
    ],
)
def test_wrong_input_gets_one_message_and_no_file(geoassim, words, message):
    done = geoassim(words)
    assert (done.code, done.err.count("\n")) == (2, 1)
    assert message in done.err
    assert [path.name for path in Path().iterdir()] == ["stations.csv"]


@pytest.mark.long
def test_demo(geoassim):
    done = geoassim("demo -o made/here")
    assert (done.code, done.err) == (0, "")
    written = list(Path("made/here").iterdir())
    assert sorted(path.suffix for path in written) == [".nc"] * 2 + [".png"] * 3
    assert all(str(path) in done.out for path in written)


def test_std_is_in_the_observations_units_and_level_chooses_in_the_background(geoassim):
    state = (cases.region() + 0.06).expand_dims(lev=[1, 2]).assign_attrs(units="ppm")
    state.rename("ozone").to_netcdf("b.nc")
    given = "--units ppb --error 6 --std 20 --length 500 --level 2"
    assert geoassim(f"analyze {DAY} {given} --background b.nc -o o.nc").code == 0
    variance = ga.open_analysis("o.nc").variance["ozone"]
    assert (variance["lev"], float(variance.max())) == (2, pytest.approx(0.02**2, rel=0.05))


@pytest.mark.slow
def test_lidar_demo(geoassim):
    done = geoassim("demo lidar -o here")
    assert (done.code, done.err) == (0, "")
    lidar, sondes = (
        ga.open_analysis(f"here/{name}.nc").variance for name in ("lidar", "radiosondes")
    )
    assert (lidar < sondes).all()


@pytest.mark.long
def test_workers(geoassim):
    (6 * cases.noise(cases.region(), 5)).rename("o3").to_netcdf("b.nc")
    for name, words in (("a", ""), ("c", "--workers 2 --memory-limit 2GB")):
        assert geoassim(f"analyze {DAY} --background b.nc --error 6 {words} -o {name}.nc").code == 0
    cases.assert_same(ga.open_analysis("c.nc"), ga.open_analysis("a.nc"))
    assert "100MB" in geoassim(f"analyze {DAY} --memory-limit lots -o o.nc").err


@pytest.mark.long
@pytest.mark.parametrize("method", ["oi", "letkf --step 1"])
def test_validate(geoassim, method):
    scores = json.loads(geoassim(f"validate {DAY} --folds 2 --json --method {method}").out)
    assert (list(scores), scores["count"]) == (["rmse", "crps", "coverage_90", "count"], 148)
    assert (
        scores["crps"]
        < scores["rmse"]
        < 0.6 * float(ga.datasets.ozone("1987-06-19")["value"].std())
    )


@pytest.mark.long
def test_options_against_outliers_and_bounds(geoassim):
    words = (
        "--error 2 --representativeness auto --family exponential --trend linear --keep-suspects"
    )
    done = geoassim(f"analyze {DAY} {words} --robust --lower-bound 20 -o o.nc --report o.html")
    assert (done.code, done.err) == (0, "")
    saved = ga.open_analysis("o.nc")
    assert (float(saved.mean.min()), saved.attrs["trend"]) == (20, "linear")
    assert 5 < saved.observations["error"][0] < 10
    assert saved.observations["weight"].min() < 0.5
    page = Path("o.html").read_text(encoding="utf-8")
    assert page.count("<img") == 9 and "Of 148 withheld values" in page


@pytest.mark.parametrize("method", ["hybrid", "rhf"])
def test_the_cutoff_is_chosen_and_reported(geoassim, method):
    (6 * cases.noise(cases.region(), 5)).rename("o3").to_netcdf("b.nc")
    words = f"--method {method} --cutoff auto --error 6 --no-checks --inflation adaptive"
    done = geoassim(f"analyze {DAY} --background b.nc {words} -o o.nc")
    assert (
        f"{ga.open_analysis('o.nc').observations['cutoff'][0]:g} km, from the ensemble" in done.out
    )


def test_a_day_of_hours_is_not_pooled_silently(geoassim):
    day = ga.datasets.ozone("1987-06-19").to_dataframe()[:30]
    hours = [
        day.assign(time=day["time"] + pd.Timedelta(hours=h), value=day["value"] + h) for h in (0, 6)
    ]
    pd.concat(hours).to_csv("a.csv", index=False)
    assert geoassim("analyze a.csv --step 1 -o a.nc").err == ""
    assert ga.open_analysis("a.nc").mean.sizes["time"] == 2
    assert (
        "takes as simultaneous" in geoassim("analyze a.csv --step 1 --time 1987-06-19 -o a.nc").err
    )
