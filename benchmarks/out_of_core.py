"""A cube on disk, four times the workers' memory, fitted with Dask and written back; and xarray's own fitter."""

import logging
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

import lsqx

from .report import figure, header
from .workloads import decay, exponential, once, seconds

WORKERS, LIMIT_EACH, BLOCK = 2, 500e6, 32_768


def simulate(block_id=None):
    return decay(BLOCK, seed=block_id[0]).y


def main() -> None:
    header("Dask and xarray")
    work = decay(16 * BLOCK)
    in_memory = len(work.y) / seconds(lambda: lsqx.fit(work.model, work.x, work.y, work.p0), 2)
    cube = xr.DataArray(work.y, dims=("pixel", "t"), coords={"t": work.x})
    start = dict(zip(("a", "k", "c"), work.p0))
    theirs = 500 / seconds(lambda: cube[:500].curvefit("t", exponential, p0=start), 2)
    ours = len(cube) / seconds(lambda: lsqx.fit(exponential, cube.t, cube, start, dim="t").to_xarray(), 1)
    figure("over DataArray.curvefit", ours / theirs, "x", 20)

    blocks = int(np.ceil(4 * WORKERS * LIMIT_EACH / (BLOCK * 64 * 8)))
    options = {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": logging.ERROR,
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=WORKERS, memory_limit=LIMIT_EACH, **options) as cluster,
        Client(cluster),
    ):
        source, target = Path(folder) / "cube.zarr", Path(folder) / "fit.zarr"
        simulated = da.map_blocks(simulate, chunks=((BLOCK,) * blocks, (64,)), meta=np.empty((0, 0)))
        dataset = xr.Dataset({"y": (("pixel", "t"), simulated)}, {"t": work.x})
        dataset.to_zarr(source, encoding={"y": {"compressors": None}}, zarr_format=2)
        y = xr.open_zarr(source).y
        fit = lsqx.fit(exponential, y.t, y, start, dim="t").to_xarray()[["params", "cov", "chi2", "status"]]
        taken = once(lambda: fit.to_zarr(target, zarr_format=2))
        written = xr.open_zarr(target).params[:BLOCK].values
    np.testing.assert_allclose(written, lsqx.fit(exponential, work.x, simulate((0,)), start).params, atol=1e-9)
    figure("cube over the workers' memory", y.nbytes / (WORKERS * LIMIT_EACH), "x", 4)
    figure("rate from disk to disk, over that in memory", 100 * len(y) / taken / in_memory, "%", 70)


if __name__ == "__main__":
    main()
