"""Running the shares of a scan on a Dask cluster. Dask is imported only here and only when asked for."""

import importlib.util
import pickle
import re
from collections.abc import Callable, Generator
from itertools import pairwise
from typing import Any

from faintwatch.errors import InputError
from faintwatch.offline.overview import Overview
from faintwatch.offline.serial import Step
from faintwatch.offline.shares import Job, Share, join, scan_share, seams

_CONNECT_S = 10
_ADDRESS = re.compile(r"(?:(?:tcp|tls|wss?)://)?(?:[\w.-]+|\[[0-9A-Fa-f:.]+\]):([0-9]{1,5})")


def check_choice(jobs: int | None, scheduler: str | None) -> bool:
    """Whether the scan is to be cut into shares."""
    if jobs is not None and scheduler is not None:
        raise InputError("give either --jobs or --scheduler, not both")
    if scheduler is not None and not ((address := _ADDRESS.fullmatch(scheduler)) and int(address[1]) < 65536):
        raise InputError(f"--scheduler {scheduler!r} is not an address; write it as tcp://HOST:PORT")
    if scheduler is not None and importlib.util.find_spec("distributed") is None:
        raise InputError("--scheduler needs Dask; in Faintwatch's folder, run: pip install '.[dask]'")
    return scheduler is not None or (jobs or 1) > 1


def scan_on_cluster(
    job: Job, scheduler: str, overview: Overview | None, tell: Callable[[str], None]
) -> Generator[Step, None, None]:
    """The steps of a scan, in order. Dask runs a share again if its worker dies."""
    distributed = importlib.import_module("distributed")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except OSError:
        raise ConnectionError(f"no Dask scheduler answers at {scheduler}") from None
    with client:
        threads = sum(client.nthreads().values())
        cuts = seams(job, max(1, threads))
        waiting = "" if threads else "; the cluster has no worker yet"
        tell(f"Spans to scan: {len(cuts) - 1}, over {threads} threads{waiting}.")
        # A task, and not scattered data, so that the scheduler can make it again.
        shared = client.submit(pickle.loads, pickle.dumps(job), pure=False)

        def submit(first: int, last: int) -> Any:
            return client.submit(scan_share, shared, cuts[first], cuts[last], priority=-first, pure=False)

        futures = {pair: submit(*pair) for pair in pairwise(range(len(cuts)))}

        def fetch(first: int, last: int) -> Share:
            for passed in [pair for pair in futures if pair[0] < first]:
                del futures[passed]  # Dask cancels what nobody refers to.
            try:
                share: Share = (futures.pop((first, last), None) or submit(first, last)).result()
            except FileNotFoundError as error:
                raise InputError(
                    f"a worker cannot see {error.filename}; every worker needs the files at the same paths, "
                    "and for tables and pipes, TMPDIR too"
                ) from None
            except ModuleNotFoundError as error:
                raise InputError(f"a worker lacks {error.name}; install Faintwatch on every worker") from None
            except (distributed.KilledWorker, distributed.CancelledError) as error:
                raise ConnectionError(f"the cluster failed: {error}") from None
            return share

        yield from join(cuts, fetch, overview)
