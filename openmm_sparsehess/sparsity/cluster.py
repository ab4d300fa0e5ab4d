"""Independent calls of a black box on a Dask cluster."""

import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from ..errors import SparseHessError

_QUEUED = 1024
_worker_thread = threading.local()


def map_on_cluster(
    client: Any, function: Callable[[np.ndarray], Any], points: Iterable[np.ndarray]
) -> Iterator[Any]:
    """`map(function, points)` on a `distributed.Client`. Each worker thread has its own `function`."""
    if not hasattr(client, "scheduler_info"):
        raise SparseHessError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
    import cloudpickle

    try:
        payload = cloudpickle.dumps(function)
    except Exception as error:  # an object may refuse to be pickled in any way
        raise SparseHessError(
            f"the black box cannot be sent to the workers ({error}); pass one that has not run yet, "
            "or a function that builds it"
        ) from error
    token = uuid.uuid4().hex
    # A task, unlike scattered data, waits for workers to arrive and is redone if its worker dies.
    shipped = client.submit(bytes, payload, key=f"black-box-{token}")
    submitted = (client.submit(_call, token, shipped, point, pure=False) for point in points)
    queue = deque(islice(submitted, _QUEUED))
    try:
        while queue:
            yield queue[0].result()
            queue.popleft()
            queue.extend(islice(submitted, 1))
    finally:
        if queue:
            client.cancel(list(queue))


def _call(token: str, payload: bytes, point: np.ndarray) -> Any:
    import cloudpickle

    if getattr(_worker_thread, "token", None) != token:
        _worker_thread.function, _worker_thread.token = cloudpickle.loads(payload), token
    result = _worker_thread.function(np.array(point))
    return result.copy() if isinstance(result, np.ndarray) else result  # the function may reuse its buffer
