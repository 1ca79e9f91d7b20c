"""A fit on a Dask cluster on loopback survives the death of a worker, to the last digit."""

import os
import signal

import dask
import numpy as np
from command_line import command
from distributed import Client, LocalCluster
from partitioned import ATE, pieces, quiet_fit, split, study

from eifkit.models import GLM, Known

FRAME, PARTS = study(), 8


def test_a_worker_that_is_killed_midway_changes_no_digit(tmp_path):
    log, fuse, caller = tmp_path / "scored", tmp_path / "fuse", os.getpid()

    def propensity(data):
        """Only the pass that scores calls this in a worker. Its fifth partition kills the process that has it."""
        if os.getpid() != caller:
            with log.open("a") as file:
                print(os.getpid(), np.ravel(data["u"])[0], file=file)
            # A partition has a block for each of two folds.
            blocks = {line.split()[1] for line in log.read_text().splitlines()}
            if len(blocks) > PARTS:
                try:
                    fuse.rename(tmp_path / f"killed {os.getpid()} {len(blocks)}")
                except FileNotFoundError:
                    pass
                else:
                    os.kill(os.getpid(), signal.SIGKILL)
        return 1 / (1 + np.exp(0.4 * data["v"] - 0.6 * data["u"]))

    def fitted(**more):
        models = {"A": Known(propensity), "Y": GLM()}
        return quiet_fit(ATE, frame, models, folds=2, sample=600, weights="w", cluster="c", **more)

    frame = split(FRAME, PARTS)
    place = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, memory_limit="2GB", scheduler_kwargs=scheduler, **place
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        undisturbed = fitted(executor=client)
        blocks = [line.split()[1] for line in log.read_text().splitlines()]
        assert len(set(blocks)) == 2 * PARTS

        for number, part in enumerate(pieces(FRAME)):
            (tmp_path / "set").mkdir(exist_ok=True)
            part.to_parquet(tmp_path / "set" / f"{number}.parquet")
        arguments = "estimate", str(tmp_path / "set"), "--treatment", "A", "--outcome", "Y", "--sample", "900"
        tasks = cluster.scheduler.n_tasks
        with dask.config.set({"scheduler-address": cluster.scheduler_address}):
            remote = command(*arguments)
        assert remote == command(*arguments) and remote[0] == 0 and cluster.scheduler.n_tasks > tasks

        log.unlink()
        fuse.touch()
        disturbed = fitted(executor=client)

    ((_, victim, begun),) = [path.name.split() for path in tmp_path.glob("killed *")]
    entries = [line.split() for line in log.read_text().splitlines()]
    last = max(index for index, (process, _) in enumerate(entries) if process == victim)
    assert PARTS < int(begun) < 2 * PARTS
    # The block that it died in was scored again, and others for the first time.
    before, after = ({block for _, block in some} for some in (entries[: last + 1], entries[last + 1 :]))
    assert entries[last][1] in after and after - before and before | after == set(blocks)
    for other in undisturbed, fitted():
        assert (disturbed.estimate, disturbed.std_error) == (other.estimate, other.std_error)
        assert disturbed.summary() == other.summary()
