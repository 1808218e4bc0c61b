import pytest

from tests.scans import header, kspace_of, ksteer, lines, noise_readouts, phantom, stored_images, write_hdf5


@pytest.fixture(params=["here", "dask"])
def where(request):
    if request.param == "here":
        yield ()
        return
    distributed = pytest.importorskip("distributed")
    # With no address given, Dask would still open its status port on every interface.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, worker_dashboard_address="127.0.0.1:0", **options) as cluster:
        yield "--dask", cluster.scheduler_address


def test_a_bad_file_stops_no_other_and_a_second_run_resumes(tmp_path, where):
    folder, results = tmp_path / "scans", tmp_path / "scans" / "results"
    (folder / "day 2").mkdir(parents=True)
    for gain, name in enumerate(("a.h5", "day 2/a.h5", "z.mrd"), 1):
        write_hdf5(folder / name, header(), lines(kspace_of() * gain))
    (folder / "bad.h5").write_text("no scan")

    first = ksteer("replay", folder, "-o", results, *where)
    assert first.status == 1
    assert "bad.h5: ERROR" in first.text and "3 of 4 files are done" in first.text
    gains = [
        stored_images(results / name)[0].data.max() / phantom().max()
        for name in ("a.h5", "day 2/a.h5", "z.h5")
    ]
    assert gains == pytest.approx([1, 2, 3], rel=1e-4)

    written_ns = (results / "a.h5").stat().st_mtime_ns
    write_hdf5(folder / "bad.h5", header(), lines())
    second = ksteer("replay", folder, "-o", results, *where)
    assert (second.status, second.text.count("already done")) == (0, 3)
    assert (results / "bad.h5").exists() and (results / "a.h5").stat().st_mtime_ns == written_ns


def test_a_noise_scan_runs_before_the_scans_that_name_it(tmp_path):
    noise, imaging = header(), header()
    noise.measurement_id = imaging.noise_measurement_id = "batch-noise"
    write_hdf5(tmp_path / "a.h5", imaging, lines())
    write_hdf5(tmp_path / "b.h5", noise, noise_readouts(kspace_of()[:, 32, 30:34]))
    assert "whitened" in ksteer("replay", tmp_path / "a.h5", tmp_path / "b.h5", "-o", tmp_path / "out").text


def test_inputs_that_would_share_an_output_are_refused(tmp_path):
    paths = [write_hdf5(tmp_path / name, header(), lines()) for name in ("a.h5", "a.mrd")]
    assert "would both be written" in ksteer("replay", *paths, "-o", tmp_path / "out").text
