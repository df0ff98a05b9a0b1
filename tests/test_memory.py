import bz2
import gzip
import lzma
import subprocess
import sys
import time
import tracemalloc
import zipfile

import openpyxl
import pytest

import geoassim as ga
from geoassim import limits
from geoassim.observations.readers import formats

HEADER, ROW = b"lat,lon,value\n", b"1,2,3\n"


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(limits, "machine_bytes", lambda: 10**8)


def zipped(path, text):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", text)


PACKINGS = {
    "plain": lambda path, text: path.write_bytes(text),
    "gzip": lambda path, text: path.write_bytes(gzip.compress(text)),
    "bz2": lambda path, text: path.write_bytes(bz2.compress(text[:600]) * (len(text) // 600)),
    "xz": lambda path, text: path.write_bytes(lzma.compress(text, preset=0)),
    "zip": zipped,
}


@pytest.mark.parametrize("packing", PACKINGS)
def test_too_many_rows_are_refused_before_they_are_held(packing, small_machine, tmp_path):
    PACKINGS[packing](path := tmp_path / "table", ROW * 10**7)
    tracemalloc.start()
    with pytest.raises(ga.InputError, match=r"rows of .*table needs .* this machine has 0\.1 GB"):
        ga.read_observations(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * len(ROW) * 10**7


@pytest.mark.parametrize("packing", ["plain", "gzip", "xz", "zip"])
def test_what_fits_is_read_after_it_is_measured(packing, small_machine, tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "_MOST_UNMEASURED", 1000)
    PACKINGS[packing](path := tmp_path / "table", HEADER + ROW * 500_000)
    assert ga.read_observations(path)["value"].sum() == 1_500_000


def workbook(path, rows, repeats=1):
    book = openpyxl.Workbook()
    book.active.append(["lat", "lon", "value"])
    book.save(seed := path.with_name("seed.xlsx"))
    with zipfile.ZipFile(seed) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            start, mark, end = old.read(name).partition(b"</sheetData>")
            with new.open(name, "w") as file:
                for part in (start, *[rows] * (repeats if mark else 0), mark, end):
                    file.write(part)
    return path


def test_a_workbook_of_millions_of_rows_is_refused_at_once(tmp_path):
    path = workbook(tmp_path / "a.xlsx", b"<row><c><v>1</v></c></row>" * 10**5, 50)
    start = time.process_time()
    with pytest.raises(ga.InputError, match="rows in a workbook"):
        ga.read_observations(path)
    assert time.process_time() - start < 5


def test_a_workbook_is_held_against_the_memory(small_machine, tmp_path):
    row = b"<row>" + b"<c><v>1</v></c>" * 3 + b"</row>"
    assert ga.read_observations(workbook(tmp_path / "a.xlsx", row, 9)).sizes["obs"] == 9
    with pytest.raises(ga.InputError, match="GB of memory"):
        ga.read_observations(workbook(tmp_path / "b.xlsx", row * 10**5, 5))


@pytest.mark.parametrize(
    ("own", "limit"),
    [
        ("0::/jobs/7/step", "jobs/7/memory.max"),
        ("4:memory:/jobs/7\n0::/", "memory/jobs/7/memory.limit_in_bytes"),
        ("0::/elsewhere", "memory.max"),
    ],
)
def test_a_batch_job_has_the_limit_of_its_control_group(own, limit, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(own)
    for name, text in {"jobs/7/step/memory.max": "max\n", limit: "123456\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_OWN", tmp_path)
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    assert limits.machine_bytes.__wrapped__() == 123456


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux keeps to these limits")
@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        ("AS", "analyze long.gz -o a.nc", "rows of long.gz"),
        ("DATA", "inspect many.gz", "rows of many.gz"),
        ("AS", "analyze few.csv --step 0.0005 -o a.nc", "larger --step"),
    ],
)
def test_ulimit_counts(kind, arguments, message, tmp_path):
    long_rows = gzip.compress((b"1,2," + b"3" * 15 + b"\n") * 500_000)
    (tmp_path / "long.gz").write_bytes(gzip.compress(HEADER) + long_rows * 500)
    (tmp_path / "many.gz").write_bytes(gzip.compress(HEADER) + gzip.compress(ROW * 10**6) * 110)
    rows = (f"{40 + n % 5},{n * 7 % 9 / 2},{n % 5 + n % 3}\n" for n in range(30))
    (tmp_path / "few.csv").write_text(HEADER.decode() + "".join(rows))
    script = (
        f"import resource; resource.setrlimit(resource.RLIMIT_{kind}, (4 * 10**9,) * 2)\n"
        f"from geoassim.cli import main; main({arguments.split()})"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert run.returncode == 2 and run.stderr.count("\n") == 1
    assert message in run.stderr and "ulimit leaves" in run.stderr


def test_running_out_of_memory_is_one_message(geoassim, tmp_path, monkeypatch):
    def exhausted(path):
        raise MemoryError

    (tmp_path / "a.csv").write_bytes(HEADER + ROW)
    monkeypatch.setattr(formats, "_unpacked", exhausted)
    code, _, err = geoassim("inspect a.csv")
    assert code == 2 and err.startswith("Error: Out of memory.") and err.count("\n") == 1
