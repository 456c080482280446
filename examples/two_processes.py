"""Solve one wave problem across two processes, each of which holds half of the rows.

Run without arguments, it starts and ends both on this machine. On a cluster, start one copy on each
host with --coordinator HOST:PORT --processes N --rank R; under Slurm or Open MPI, --cluster is enough.
"""

import argparse
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import scipy.sparse

import jfunmv

PATIENCE = 600  # seconds


def solve(side: int) -> None:
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))
    rows = jax.NamedSharding(mesh, jax.P("rows"))
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    A = jfunmv.as_operator(scipy.sparse.kronsum(line, line)).shard(rows)

    # A standing wave, whose frequency is known.
    angle, t = 9 * np.pi / (side + 1), 50.0
    profile = np.sin(angle * np.arange(1, side + 1))
    y0 = jax.device_put(np.outer(profile, profile).ravel(), rows)
    y, _ = jfunmv.wave(t, A, y0, 0)
    error = float(abs(y - np.cos(t * np.sqrt(8) * np.sin(angle / 2)) * y0).max())
    held = sum(shard.data.size for shard in y.addressable_shards)
    print(f"process {jax.process_index()} holds {held} of {y.size} values; the largest error is {error:.1e}\n", end="")
    if not error < 1e-10:
        sys.exit("the wave is wrong")


def launch(side: int) -> int:
    """Run two workers, and leave none behind if one fails."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, __file__, f"--side={side}", f"--coordinator={address}", "--processes=2"]
    print("starting two processes", flush=True)
    workers, deadline = [subprocess.Popen([*command, f"--rank={rank}"]) for rank in range(2)], time.time() + PATIENCE
    try:
        while None in (codes := [worker.poll() for worker in workers]) and not any(codes) and time.time() < deadline:
            time.sleep(0.1)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    return int(codes != [0, 0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=400, help="grid points along each side")
    parser.add_argument("--coordinator", help="HOST:PORT of the process with rank 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--rank", type=int)
    parser.add_argument("--cluster", action="store_true", help="let JAX find the other three from the scheduler")
    arguments = parser.parse_args()
    if arguments.coordinator is None and not arguments.cluster:
        sys.exit(launch(arguments.side))
    jax.config.update("jax_enable_x64", True)
    address = arguments.coordinator
    jax.distributed.initialize(address, arguments.processes, arguments.rank, coordinator_bind_address=address)
    solve(arguments.side)
    jax.distributed.shutdown()
