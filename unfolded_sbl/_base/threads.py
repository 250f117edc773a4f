"""Using every core. The matrices are too small for one product to share among them, so each takes whole chunks."""

import ctypes
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, Generic, TypeVar

import torch

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class cached_property(Generic[_Result]):
    """That of functools, but for its lock: in Python 3.11 all instances share it, and threads would take turns."""

    def __init__(self, compute: Callable[[Any], _Result]) -> None:
        self._compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> _Result:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._name] = self._compute(instance)
        return value


def on_all_cores(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """`work` on each item, in order. Each of torch's threads takes items of its own."""
    workers = min(torch.get_num_threads(), len(items))
    return map(work, items) if workers < 2 or not _thread_limiters() else _pooled(work, items, workers)


def _pooled(work: Callable[[_Item], _Result], items: Sequence[_Item], workers: int) -> Iterator[_Result]:
    threads, waiting = torch.get_num_threads(), deque[Callable[[], _Result]]()
    pool = ThreadPoolExecutor(workers, initializer=_limit_this_thread, initargs=(threads // workers,))
    try:
        for item in items:
            try:
                waiting.append(pool.submit(work, item).result)
            except RuntimeError:  # no pool takes work once the main thread has ended
                waiting.append(partial(work, item))
            if len(waiting) > 3 * workers:
                yield waiting.popleft()()
        while waiting:
            yield waiting.popleft()()
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _thread_limiters() -> list[Callable[[int], Any]]:
    """The calls of torch's OpenMP and MKL that limit the calling thread alone; none if this build hides them.

    `torch.set_num_threads` would also change what every later thread of the user's starts with.
    """
    names = ["omp_set_num_threads"] + ["MKL_Set_Num_Threads_Local"] * torch.backends.mkl.is_available()
    try:
        library = ctypes.CDLL(torch._C.__file__)
        return [getattr(library, name) for name in names]
    except (OSError, AttributeError):
        return []


def _limit_this_thread(threads: int) -> None:
    torch.get_num_threads()  # so that torch sets this thread up now, and not after the limits
    for limit in _thread_limiters():
        limit(threads)
