"""An external model that starts quickly, and fails as it is told to."""

import json
import sys

import numpy as np
import xarray as xr

import geoassim as ga

# It multiplies x by 0.9. A plan says what goes wrong in each of a member's next runs.
SCRIPT = """
import json, os, pathlib, shutil, subprocess, sys, time
import netCDF4

source, target, member, start, end, *more = sys.argv[1:]
here = pathlib.Path(__file__).parent
with open(here / "calls", "a") as calls:
    print(json.dumps([member, start, end, os.getcwd(), more]), file=calls)
plan = here / f"plan_{member}"
fault, *later = (plan.read_text().split() if plan.exists() else []) or [""]
plan.write_text(" ".join(later))
print(f"member {member} steps from {start}", flush=True)
if fault == "crash":
    sys.exit("CFL exceeded")
if fault == "hang":
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
    (here / "pids.new").write_text(f"{os.getpid()} {child.pid}")
    (here / "pids.new").rename(here / "pids")
    child.wait()
if fault == "meet":
    (here / f"here_{member}").touch()
    while len(list(here.glob("here_*"))) < 2:
        time.sleep(0.01)
if fault == "nothing":
    sys.exit()
shutil.copy(source, target)
with netCDF4.Dataset(target, "a") as file:
    file["x"][:] = 0.9 * file["x"][:]
    if fault in ("unwritten", "code"):
        file["x"][..., -1] = 9.969209968386869e36 if fault == "unwritten" else -9999
    if fault == "lacking":
        file.renameVariable("x", "y")
    if fault == "early":
        file["time"][...] = file["time"][...] - 1
if fault == "half":
    os.truncate(target, os.path.getsize(target) // 2)
"""
WORDS = ["{input}", "{output}", "{member}", "{start}", "{end}"]
PRIOR = (ga.models.ring(4) + xr.DataArray(np.array([40.0, 50, 66]), dims="member")).rename("x")
OBS = ga.make_observations([45, 42, 37], 0, 0, 2, time=[0, 1, 2], variable="x")


def in_python(state, start, end):
    return 0.9 * state


class Program:
    def __init__(self, folder):
        self.folder, self.script = folder, folder / "model.py"
        self.script.write_text(SCRIPT)

    def model(self, *more, **settings):
        return ga.models.External([sys.executable, "model.py", *WORDS, *more], **settings)

    def plan(self, member, *faults):
        (self.folder / f"plan_{member}").write_text(" ".join(faults))

    def calls(self):
        """The member, start, end, folder and further words of each run since the last look."""
        path = self.folder / "calls"
        lines = path.read_text().splitlines() if path.exists() else []
        path.write_text("")
        return [json.loads(line) for line in lines]

    def members_run(self):
        return "".join(sorted(call[0] for call in self.calls()))
