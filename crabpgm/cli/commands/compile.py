"""`crabpgm compile`: compiles every kernel ahead of use."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, as_completed

from crabpgm.cli.terminal import say, tell
from crabpgm.errors import CrabError
from crabpgm.support.progress import stage

_BYTES_PER_PROCESS = 1e9


def command() -> None:
    """Compile every kernel ahead of use, on all cores.

    No later command then waits for the compiler. Run it after installing or upgrading, or when
    building an image. Kernels that are cached are skipped. NUMBA_CACHE_DIR says where to keep them.
    """
    from crabpgm.cli.workloads import WORKLOADS
    from crabpgm.support.jit.decorators import cache_folder
    from crabpgm.support.memory import how_many_fit
    from crabpgm.support.threads import thread_count

    folder, began_s = cache_folder(), time.perf_counter()
    processes = how_many_fit(_BYTES_PER_PROCESS, min(thread_count(), len(WORKLOADS)))
    runner, compiled = _WorkloadRunner(), 0
    with stage("compiling", len(WORKLOADS)) as advance, ThreadPoolExecutor(processes) as pool:
        try:
            names = {pool.submit(runner.run, name): name for name in WORKLOADS}
            for number, finished in enumerate(as_completed(names), start=1):
                count = finished.result()
                outcome = f"compiled {count} kernels" if count else "already compiled"
                tell(f"[{number}/{len(names)}] {names[finished]}: {outcome}")
                compiled += count
                advance()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            runner.stop()
    work = (
        f"Compiled in {time.perf_counter() - began_s:.0f} s" if compiled else "Nothing to compile"
    )
    say(f"{work}. The kernels are cached under {folder}")


class _WorkloadRunner:
    """Runs each workload in a process of its own, since numba compiles on one thread at a time."""

    def __init__(self) -> None:
        self._processes: list[subprocess.Popen[str]] = []

    def run(self, name: str) -> int:
        """Run the workload `name` to its end, and return how many kernels it had to compile."""
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "crabpgm.cli.workloads", name],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(p for p in sys.path if p != os.curdir)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
        self._processes.append(process)
        count, last_line = 0, ""
        with process, stage(name) as advance:
            # The process prints the full name of each kernel as it starts to compile it.
            for line in process.stdout or ():
                if line.startswith("crabpgm.") and " " not in line:
                    count += 1
                    advance(label=f"{name}: kernel {count}")
                else:
                    last_line = line.strip()
        if process.returncode:
            cause = last_line or f"it ended with status {process.returncode}; is memory short?"
            raise CrabError(f"compiling {name} failed: {cause}")
        return count

    def stop(self) -> None:
        """End the processes that are still running."""
        for process in self._processes:
            process.terminate()
