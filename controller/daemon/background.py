"""The two ways in which the tick hands work off instead of waiting for it."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class Job:
    """Work that runs beside the tick, one run at a time. A bug in it surfaces in the tick, and ends the daemon."""

    def __init__(self, work: Callable[[], Awaitable[object]]) -> None:
        self._work = work
        self._task: asyncio.Task[None] | None = None
        self._wanted = False

    @property
    def running(self) -> bool:
        return self._task is not None and not self._task.done()

    def start(self) -> None:
        """Run now, or once more after the run that is under way."""
        self._wanted = True
        if not self.running:
            if self._task:
                self._task.result()
            self._task = asyncio.create_task(self._run())

    async def finished(self) -> None:
        if self._task:
            await asyncio.shield(self._task)

    async def cancel(self) -> None:
        task, self._task = self._task, None
        if task and task.cancel():
            await asyncio.wait([task])

    async def _run(self) -> None:
        while self._wanted:
            self._wanted = False
            await self._work()


def own_thread(name: str) -> Executor:
    return ThreadPoolExecutor(1, name)


class Disk:
    """The one thread that touches the state folder, so that writes keep their order."""

    def __init__(self, thread: Executor, deadline_s: float = 20) -> None:
        self.deadline_s = deadline_s
        self._thread, self._turn = thread, asyncio.Lock()
        self._last: asyncio.Future[Any] | None = None

    async def call(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Raises OSError at the deadline. A call that has begun may still end later, and none queues up behind it."""
        try:
            async with asyncio.timeout(self.deadline_s), self._turn:
                if self._last and not self._last.done():
                    await asyncio.wait([self._last])
                self._last = running = asyncio.wrap_future(self._thread.submit(function, *args, **kwargs))
                # If it fails after the deadline, its caller has already been told that it failed.
                running.add_done_callback(lambda done: done.cancelled() or done.exception())
                return await asyncio.shield(running)
        except TimeoutError:
            raise OSError(f"the disk did not answer within {self.deadline_s:g} s") from None

    def close(self, last: Callable[[], None]) -> None:
        self._thread.submit(last)
        self._thread.shutdown(wait=False)
