import csv
import json
import os
import shutil
import signal
import subprocess
import time

import nibabel as nib
import pytest

from slantrt.cohort.cluster import claim_slot
from slantrt.imaging.read import read_volume
from tests.support import dicom, processes


def table(folder):
    with (folder / "cohort.csv").open() as file:
        return list(csv.DictReader(file))


def place(head_file, root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        nib.save(nib.load(head_file), root / name)


def times(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.rglob("*_seg.nii.gz")}


def test_a_folder_carries_on_past_a_bad_file_and_resumes(cli, tiny, head_file, tmp_path):
    root = tmp_path / "in"
    place(head_file, root, "=a.nii", "x/b.hdr")
    dicom.save(dicom.slices_of(read_volume(head_file)), root / "patient/study/series")
    (root / "bad.nii").write_text("no")
    (root / "notes.txt").write_text("no")
    arguments = "batch", root, "-o", root / "out", "--model", tiny
    code, _, err = cli(*arguments)
    assert (code, "notes.txt" in err) == (2, True)
    rows = table(root / "out")
    found = [(row["scan"], row["status"]) for row in rows]
    assert found == [
        ("'=a.nii", "passed"),
        ("bad.nii", "error"),
        ("patient", "passed"),
        ("x/b.hdr", "passed"),
    ]
    assert float(rows[0]["Label 2"]) > 1e5
    assert float(rows[0]["qc_registration"]) > 0.8

    first = times(root / "out")
    (root / "bad.nii").unlink()
    (root / "out/x/b_report.pdf").unlink()
    assert cli(*arguments)[0] == 0
    assert [name for name, when in times(root / "out").items() if when != first[name]] == [
        "b_seg.nii.gz"
    ]
    assert table(root / "out") == rows[:1] + rows[2:]


def test_slants_layout_deletes_nothing(cli, tiny, head_file, tmp_path):
    place(head_file, tmp_path, "INPUTS/s1.nii.gz", "OUTPUTS/FinalResult/old_seg.nii.gz")
    out = tmp_path / "OUTPUTS"
    assert (
        cli("batch", tmp_path / "INPUTS", "-o", out, "--layout", "slant", "--model", tiny)[0] == 0
    )
    assert {str(path.relative_to(out)) for path in out.glob("Final*/*")} == {
        "FinalResult/old_seg.nii.gz",
        "FinalResult/s1_seg.nii.gz",
        "FinalPDF/s1_result.pdf",
        "FinalVolTxt/s1_label_volumes.txt",
    }


def test_bids_derivatives(cli, tiny, head_file, tmp_path):
    from bids_validator import BIDSValidator

    scans = "sub-01/anat/sub-01_T1w.nii.gz", "sub-02/ses-a/anat/sub-02_ses-a_run-1_T1w.nii"
    place(head_file, tmp_path, *scans, "sub-01/anat/sub-01_T2w.nii.gz")
    (tmp_path / "dataset_description.json").write_text('{"Name": "raw"}')
    assert "another BIDS dataset" in cli("batch", tmp_path, "-o", tmp_path, "--model", tiny)[2]
    out = tmp_path / "derivatives/slantrt"
    assert cli("batch", tmp_path, "-o", out, "--model", tiny)[0] == 0
    written = sorted(str(path.relative_to(out)) for path in out.glob("sub-*/**/*.*"))
    assert written == [
        s.split("_T1w")[0] + e for s in scans for e in ("_dseg.json", "_dseg.nii.gz")
    ]
    assert all(BIDSValidator().is_bids(f"/{name.replace('_dseg', '_T1w')}") for name in written)
    description = json.loads((out / "dataset_description.json").read_text())
    assert (description["DatasetType"], description["GeneratedBy"][0]["Name"]) == (
        "derivative",
        "slantrt",
    )
    assert json.loads((out / written[0]).read_text())["Sources"] == [f"bids:raw:{scans[0]}"]
    assert (out / "dseg.tsv").read_text().startswith("index\tname\tcolor\n1\tLabel 1\t#")
    assert set((out / ".bidsignore").read_text().split()) == {"reports/", "cohort.csv"}


def test_a_cluster_that_loses_a_worker_loses_and_doubles_nothing(tiny, head_file, tmp_path):
    distributed = pytest.importorskip("distributed")
    names = [f"s{i}.nii" for i in range(8)]
    place(head_file, tmp_path / "in", *names)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, silence_logs=50, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        workers = client.run(os.getpid)
        arguments = tmp_path / "in", "-o", tmp_path / "out", "--model", tiny, "--threads", 1
        batch = subprocess.Popen(
            processes.command("batch", *arguments, "--scheduler", cluster.scheduler_address)
        )
        while not list(tmp_path.glob("out/*_run.json")) and batch.poll() is None:
            time.sleep(0.02)
        busy = next(worker for worker, tasks in client.processing().items() if tasks)
        os.kill(workers[busy], signal.SIGKILL)
        assert batch.wait(120) == 0
        warm = client.run(lambda: len(__import__("slantrt.cohort.cluster").cohort.cluster._warm))
    assert max(warm.values()) == 1
    rows = table(tmp_path / "out")
    assert [(row["scan"], row["status"]) for row in rows] == [(name, "passed") for name in names]
    assert len({path.read_bytes() for path in tmp_path.glob("out/*_seg.nii.gz")}) == 1
    assert len(times(tmp_path / "out")) == 8
    shutil.rmtree(tmp_path / "in")


def test_workers_on_one_host_claim_different_gpus():
    other = processes.command(
        before="import slantrt.cohort.cluster as c; print(c.claim_slot()); exit()"
    )
    assert (claim_slot(), subprocess.check_output(other).strip(), claim_slot()) == (0, b"1", 0)
