"""What a cluster sends about, and its memory, at three sizes: python -m benchmarks.traffic

Member files of a band about the equator are analysed on two local workers, and written with the
members. Bytes are those that each process receives and sends on its connections.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import xarray as xr

import geoassim as ga
from benchmarks.large import CUTOFF, make
from geoassim.cli.cluster import Cluster, running_on
from geoassim.grids.blocks import active_client

# The latitudes, the observations, and the outputs.
SIZES = {
    "small": ((-9, 9), 78_000, ["nc", "zarr"]),
    "a larger state": ((-27, 27), 78_000, ["zarr"]),
    "more observations too": ((-27, 27), 228_000, ["zarr"]),
}
COUNTS = {"received": 0, "sent": 0}


def count_bytes():
    """Of this process. The client shares its own with the scheduler, so it counts a graph twice."""
    from distributed.comm import tcp
    from distributed.utils import nbytes

    from benchmarks.traffic import COUNTS

    to_frames, from_frames = tcp.to_frames, tcp.from_frames

    async def sending(*arguments, **options):
        frames = await to_frames(*arguments, **options)
        COUNTS["sent"] += sum(map(nbytes, frames))
        return frames

    async def receiving(frames, *arguments, **options):
        COUNTS["received"] += sum(map(nbytes, frames))
        return await from_frames(frames, *arguments, **options)

    tcp.to_frames, tcp.from_frames = sending, receiving


def totals():
    from benchmarks.traffic import COUNTS

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1e3
    return {**COUNTS, "peak": peak, "cpu": time.process_time()}


def run(folder, ending):
    with running_on(Cluster(2, "8GB")):
        (client := active_client()).run(count_bytes)
        count_bytes()
        start, before = time.perf_counter(), time.process_time()
        prior = ga.open_state(folder / "member_*.nc", variable="x")
        obs = xr.load_dataset(folder / "obs.nc")
        result = ga.analyze(prior, obs, ga.LETKF(ga.GaspariCohn(CUTOFF)))
        write = result.to_zarr if ending == "zarr" else result.to_netcdf
        write(folder / f"analysis.{ending}", members=True)
        own = totals() | {"cpu": time.process_time() - before}
        found = [prior.nbytes, time.perf_counter() - start, own, *client.run(totals).values()]
    print(json.dumps(found))


def shown(name, own):
    sizes = ", ".join(f"{key} {own[key] / 1e6:,.0f} MB" for key in ("received", "sent", "peak"))
    return f"  {name}: {sizes}, {own['cpu']:.0f} s of CPU"


if __name__ == "__main__" and len(sys.argv) > 2:
    run(Path(sys.argv[1]), sys.argv[2])
elif __name__ == "__main__":
    for name, sizes in SIZES.items():
        with tempfile.TemporaryDirectory() as root:
            make(Path(root), *sizes[:2])
            for ending in sizes[2]:
                command = [sys.executable, "-m", "benchmarks.traffic", root, ending]
                done = subprocess.run(command, check=True, stdout=subprocess.PIPE)
                size, seconds, client, *workers = json.loads(done.stdout)
                case = f"{name}, {size / 1e6:,.0f} MB, {sizes[1]:,} observations"
                print(f"{case}, to .{ending}: {seconds:.0f} s")
                print(shown("client and scheduler", client))
                print("\n".join(shown("worker", one) for one in workers), flush=True)
