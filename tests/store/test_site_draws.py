"""A batch's draws can be read by other programs, and those of a released batch keep their numbers."""

import pickle
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr

from wormfit.store.batches.batch_folder import StoredBatch
from wormfit.store.batches.site_draws import SiteDraws, encode_draws

RELEASED = Path(__file__).parent.parent / "runs" / "format-1" / "batch-with-plan"


def some_draws(seed):
    random = np.random.default_rng(seed)
    return {"R0": random.lognormal(size=(256, 1)), "sensitivity": random.uniform(size=256)}


@pytest.fixture
def files(tmp_path):
    for seed, site in enumerate(["Côte", "007"]):
        (tmp_path / f"{seed}.nc").write_bytes(encode_draws(site, some_draws(seed)).content)
    return sorted(tmp_path.glob("*.nc"))


@pytest.mark.parametrize("name", ["beta[n/a]", "kill[5%2F]", "site"])
def test_draws_keep_their_names_order_and_values(name):
    draws = {name: np.arange(256.0), **some_draws(0)}
    loaded = encode_draws("a", draws).load()
    assert list(loaded) == list(draws)
    assert all(np.array_equal(loaded[key], draws[key]) for key in draws)


def test_arviz_reads_a_site_with_its_name_and_dimensions(files):
    r0 = az.from_netcdf(files[0])["posterior"]["R0"]
    assert r0.dims == ("chain", "draw", "site")
    assert np.array_equal(r0.sel(chain=0, site="Côte"), some_draws(0)["R0"][:, 0])


def test_xarray_opens_all_sites_together(files):
    with xr.open_mfdataset(files, group="posterior", combine="nested", concat_dim="site", data_vars="all") as draws:
        assert list(draws["site"].values) == ["Côte", "007"]
        assert np.array_equal(draws["sensitivity"].sel(chain=0, site="007"), some_draws(1)["sensitivity"])


def test_a_file_is_little_larger_than_its_numbers(files):
    assert files[0].stat().st_size < 2 * 256 * 8 + 8500


def test_pickled_draws_need_no_shared_disk(files):
    pickled = pickle.dumps(SiteDraws(files[0]))
    files[0].unlink()
    assert np.array_equal(pickle.loads(pickled).load()["R0"], some_draws(0)["R0"])


@pytest.mark.parametrize("site", ["Coast", "Hills"])
def test_released_npz_draws_open_with_the_same_numbers(site):
    batch = StoredBatch.open(RELEASED)
    stored = batch.draws_file(site)
    draws = stored.load()
    with np.load(stored.source) as arrays:
        assert list(draws) == list(arrays["arr_0"]) == ["R0", "beta"]
        assert np.array_equal(draws["R0"], arrays["arr_1"])
        assert np.array_equal(draws["beta"], arrays["arr_2"])
    assert np.median(draws["R0"]) == pytest.approx(batch.fits[site].R0_median, rel=1e-3)
