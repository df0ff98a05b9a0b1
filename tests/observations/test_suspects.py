import geoassim as ga


def test_the_iowa_stations_are_suspect():
    suspects = ga.suspect_stations(ga.datasets.ozone())
    assert list(suspects) == ["191530024", "191530058"]
    assert all("exactly 0" in reason for reason in suspects.values())
