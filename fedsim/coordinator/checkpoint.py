"""The coordinator's state after a phase, from which another coordinator can carry on."""

from fedsim.coordinator.run import Run
from fedsim.protocol.codec import decode, encode
from fedsim.storage import write_atomically

CHECKPOINT = "checkpoint"
FORMAT = 1
"""Part of a run's fingerprint, so a checkpoint of another format is set aside and not read."""


def save(run: Run, phases_done: int) -> None:
    if run.job.folder is not None:
        state = (phases_done, run.findings, run.channel.posts, run.channel.tally, run.spare_rounds)
        write_atomically(run.job.folder / CHECKPOINT, encode((FORMAT, state)))


def restore(run: Run) -> int:
    """Load the checkpoint, if there is one, and say how many phases it has done."""
    if run.job.folder is None or not (run.job.folder / CHECKPOINT).exists():
        return 0
    _, state = decode((run.job.folder / CHECKPOINT).read_bytes())
    phases_done, run.findings, posts, run.channel.tally, run.spare_rounds = state
    run.channel.begin(posts)
    return int(phases_done)
