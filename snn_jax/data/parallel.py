"""Work in background threads. Pillow and NumPy release the interpreter lock while they compute."""

import collections
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

DECODING_THREADS = min(os.cpu_count() or 1, 16)


def map_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int = DECODING_THREADS
) -> Generator[Result, None, None]:
    """Like `map`, but computes a bounded number of results ahead. Closing it ends its threads."""
    pending: collections.deque[Future[Result]] = collections.deque()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="snn_jax.data")
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
