import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from crystals import EXAMPLES, salt
from processes import running, wait_until

from ase_cgcnn import CGCNNError, build, info, screen, train
from ase_cgcnn.models.checkpoint import Checkpoint

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and /proc")
CLI = "ase_cgcnn_cli"
EARLIER = b"an earlier result"


def children(process):
    return [
        int(pid)
        for pid in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    ]


def alive(pid):
    try:
        return ") Z" not in Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return False


def begun(folder, pattern, size):
    return lambda: any(path.stat().st_size > size for path in folder.glob(pattern))


@pytest.mark.parametrize("fault", ["kill", "interrupt", "worker"])
def test_build_stopped_midway(fault, many_file, toy_file, tmp_path):
    output = tmp_path / "a.h5"
    output.write_bytes(EARLIER)
    with running(CLI, "build", *[many_file] * 20, "-o", output, "--workers", 2) as process:
        wait_until(begun(tmp_path, ".a.*", 10**5), process)
        workers = children(process)
        os.kill(
            workers[0] if fault == "worker" else process.pid,
            signal.SIGINT if fault == "interrupt" else signal.SIGKILL,
        )
        message = process.communicate(timeout=100)[1]
    wait_until(lambda: not any(map(alive, workers)))
    assert output.read_bytes() == EARLIER
    assert process.returncode == {"kill": -9, "interrupt": 130, "worker": 2}[fault]
    assert "Traceback" not in message
    assert fault == "kill" or "Run the command again" in message
    build(toy_file, output)
    assert list(tmp_path.iterdir()) == [output]


@pytest.mark.parametrize(
    ("stop", "choices"), [(signal.SIGKILL, {}), (signal.SIGTERM, {"sort": "band_gap", "top": 30})]
)
def test_screen_stopped_midway_resumes_to_the_same_files(
    stop, choices, many_file, tmp_path, monkeypatch
):
    outputs = [tmp_path / "a.csv", tmp_path / "a.extxyz"]
    outputs[0].write_bytes(EARLIER)
    flags = [word for key, value in choices.items() for word in (f"--{key}", value)]
    with running(CLI, "screen", many_file, "-o", outputs[0], "-o", outputs[1], *flags) as process:
        journal = tmp_path / "a.csv.resume"
        wait_until(lambda: journal.exists() and journal.read_bytes().count(b"\n") > 2, process)
        process.send_signal(stop)
        message = process.communicate(timeout=100)[1]
    assert (outputs[0].read_bytes(), outputs[1].exists()) == (EARLIER, False)
    assert stop == signal.SIGKILL or "--resume" in message
    with pytest.raises(CGCNNError, match="other options"):
        screen(many_file, outputs, resume=True, model="formation")

    from ase_cgcnn.screening.job import Job

    finish, chunks = Job.finish, []
    monkeypatch.setattr(Job, "finish", lambda *arguments: chunks.append(1) or finish(*arguments))
    assert screen(many_file, outputs, resume=True, workers=1, **choices).done == 8000
    assert 0 < len(chunks) < 40
    assert sorted(tmp_path.iterdir()) == outputs
    resumed = [path.read_text().splitlines() for path in outputs]
    screen(many_file, outputs, **choices)
    assert resumed == [path.read_text().splitlines() for path in outputs]


def test_resuming_does_not_reuse_rows_of_a_changed_file(tmp_path):
    def stop(*_):
        raise KeyboardInterrupt

    salt().write(tmp_path / "a.cif")
    with pytest.raises(KeyboardInterrupt):
        screen(tmp_path / "a.cif", tmp_path / "a.csv", progress=stop)
    (tmp_path / "a.cif").write_bytes((EXAMPLES / "Si.cif").read_bytes())
    screen(tmp_path / "a.cif", tmp_path / "a.csv", resume=True)
    assert ",Si," in (tmp_path / "a.csv").read_text()


def test_a_killed_training_resumes_to_the_weights_of_an_unbroken_one(toy_store, cgcnn, tmp_path):
    (tmp_path / "c.toml").write_text("[model]\nwidth = 16\nlayers = 2\ndropout = 0.1\n")
    command = ["train", "--db", toy_store, "--config", tmp_path / "c.toml", "--epochs", 40, "-o"]
    output, whole = tmp_path / "a.safetensors", tmp_path / "b.safetensors"
    assert cgcnn(*command, whole).returncode == 0
    train(toy_store, output, epochs=1)
    earlier = output.read_bytes()
    with running(CLI, *command, output) as process:
        wait_until(begun(tmp_path, "a.safetensors.resume", 0), process)
    assert output.read_bytes() == earlier
    with pytest.raises(CGCNNError, match="other data or settings"):
        train(toy_store, output, config=tmp_path / "c.toml", epochs=40, seed=5, resume=True)
    assert "resuming after epoch" in cgcnn(*command, output, "--resume").stderr
    for name, weights in Checkpoint.load(whole).weights.items():
        np.testing.assert_array_equal(Checkpoint.load(output).weights[name], weights)
    assert info(output)["targets"] == info(whole)["targets"]
    assert not list(tmp_path.glob("*.resume"))


@pytest.mark.parametrize("name", ["a.h5", "a.safetensors", "a.csv", "a.db"])
def test_a_full_disk(name, many_file, toy_store, cgcnn, tmp_path):
    """A cap on the size of files makes writes fail just as a full disk does."""
    import resource

    command = {
        "a.h5": ["build", many_file],
        "a.safetensors": ["train", "--db", toy_store, "--epochs", 1],
    }
    (tmp_path / name).write_bytes(EARLIER)
    result = cgcnn(
        *command.get(name, ["screen", many_file]),
        *("-o", tmp_path / name),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000)),
    )
    assert (result.returncode, "Traceback" in result.stderr) == (2, False), result.stderr
    assert "Free some space" in result.stderr
    assert (tmp_path / name).read_bytes() == EARLIER
    assert not list(tmp_path.glob(".*"))


def test_bad_outputs_are_found_before_the_work(toy_store, tmp_path):
    def work(*_):
        raise AssertionError("work began")

    source = tmp_path / "in.extxyz"
    salt().write(source)
    (tmp_path / "link.extxyz").symlink_to(source)
    before = source.read_bytes()
    for inputs, output, cause in [
        (source, tmp_path / "no" / "a.extxyz", "cannot be written"),
        (source, source, "also an input"),
        (source, tmp_path / "link.extxyz", "also an input"),
        (tmp_path, source, "also an input"),
        (f"{tmp_path}/i*", source, "also an input"),
    ]:
        for command in (screen, build):
            with pytest.raises(CGCNNError, match=cause):
                command(inputs, output, progress=work)
    for output, cause in ((toy_store, "also an input"), (tmp_path, "is a folder")):
        with pytest.raises(CGCNNError, match=cause):
            train(toy_store, output, progress=work)
    assert source.read_bytes() == before
