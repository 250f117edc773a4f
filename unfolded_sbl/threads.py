"""Using every core. The matrices are too small for one product to share among them, so each takes whole chunks."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import torch
from torch import nn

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


def is_thread_safe(model: nn.Module) -> bool:
    """Our modules and torch's keep nothing from call to call. A user's block or hook may."""
    return all(
        type(module).__module__.startswith(("unfolded_sbl.", "torch.nn.modules."))
        and not (module._forward_hooks or module._forward_pre_hooks)
        for module in model.modules()
    )


def on_all_cores(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """`work` on each item, in order, with no gradients. Each of torch's threads takes items of its own."""
    threads, waiting = torch.get_num_threads(), deque[Future[_Result]]()
    workers = min(threads, len(items))
    pool = ThreadPoolExecutor(workers, initializer=_start, initargs=(threads // workers,))
    try:
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > 3 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # the count is each thread's own, but the last one set is what new ones get


def _start(threads: int) -> None:
    torch.get_num_threads()  # so that torch sets this thread up now, and not after the next line
    torch.set_num_threads(threads)
    torch.set_grad_enabled(False)
