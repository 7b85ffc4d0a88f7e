"""A worker's part of a job: the results that it holds, and the programs that it runs.

An exchange between W workers would be W² Dask tasks, and a run has hundreds of exchanges. So, as
in Dask's own P2P shuffle, the workers ask each other directly. A batch of tasks is one Dask task,
which hands each worker its program. A program's steps start in their order, and wait for their
inputs; that order is the same everywhere, so the earliest unfinished step can always go on.
"""

from __future__ import annotations

import asyncio
import gc
import pickle
import socket
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Future, InvalidStateError, wait
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from wdcmm_dask.engine import internals, stored
from wdcmm_dask.engine.dask_runner import Asked, Call, opened_source
from wdcmm_dask.engine.lines import Line
from wdcmm_dask.engine.program import At, Key, Program, Reply
from wdcmm_dask.engine.runner import Source, whole
from wdcmm_dask.engine.threads import Threads
from wdcmm_dask.engine.troubles import Unreachable, portable

#: How often a worker looks whether the client still wants what it holds.
LOOK_SECONDS = 0.25
#: A peer that takes longer to answer a greeting is cut off.
_GREETING_SECONDS = 5

#: Those of this process, by worker and job.
shards: dict[tuple[str, str], Shard] = {}


class _Batch:
    def __init__(self) -> None:
        self.outcome: Future[None] = Future()
        self.reads: Counter[Key] = Counter()
        self.last_reads: dict[Key, int] = {}
        self.unfinished: set[Key] = set()
        self.is_dropped = False


class Shard:
    """It lives for as long as the worker holds the Dask result `lease`."""

    def __init__(self, worker: Any, name: str, lease: str) -> None:
        self.worker, self.name, self._lease = worker, name, lease
        self._threads = Threads(worker.state.nthreads, 0)
        self._lock = threading.RLock()
        self._cells: dict[Key, Future[Any]] = {}
        self._batches: dict[int, _Batch] = {}
        self._peers = internals.Peers(worker, _on_line)
        #: For each peer, the lines to it that no thread is using.
        self._lines: dict[str, list[Line]] = defaultdict(list)

    async def watch(self) -> None:
        while internals.is_wanted(self.worker, self._lease):
            await asyncio.sleep(LOOK_SECONDS)
        del shards[self.worker.id, self.name]
        has_failed = any(batch.is_dropped for batch in self._batches.values())
        self.drop(list(self._cells), list(self._batches))
        await asyncio.to_thread(self._threads.shutdown)
        self._lines.clear()
        if has_failed:
            # A failed call's traceback is a cycle, which would keep results and their files.
            gc.collect()

    def drop(self, keys: Sequence[Key], batches: Sequence[int]) -> None:
        """Forget some results, and some batches with all that they have made or would."""
        with self._lock:
            for number in batches:
                self._batch(number).is_dropped = True
                self._fail(number, CancelledError())
            for key in [*keys, *(key for key in self._cells if key[0] in batches)]:
                self._cells.pop(key, Future()).cancel()

    def put(self, key: Key, value: Any) -> None:
        with suppress(InvalidStateError, CancelledError):
            self._cell(key, key[0]).set_result(value)

    def get(self, key: Key) -> Any:
        return stored.opened(self._cells[key].result())

    def unfinished(self, number: int) -> list[Key]:
        with self._lock:
            return sorted(self._batch(number).unfinished)

    async def run(self, number: int, packed: bytes) -> Reply:
        began = time.process_time()
        program: Program = pickle.loads(packed)
        with self._lock:
            self._batches = {n: b for n, b in self._batches.items() if n >= number or b.is_dropped}
            batch = self._batch(number)
            batch.last_reads = program.last_reads
            batch.unfinished = {key for key, _ in program.steps}
            for key, _ in program.steps:
                self._cell(key, number)
            for key in program.last_reads:
                self._release(batch, key, 0)
        if program.spared:
            await asyncio.wrap_future(self._threads.submit(self._spare, number, program.spared))
        while program.steps:
            # The queue alone holds a step, so that its arguments go with it.
            self._threads.submit(self._step, number, *program.steps.pop(0))
        if batch.unfinished:
            await asyncio.wrap_future(batch.outcome)
        values = await self.answer(number, whole, [(key, None) for key in program.wanted])
        sizes = {key: stored.size_of(self._cell(key, number).result()) for key in program.measured}
        found = dict(zip(program.wanted, values, strict=True))
        return Reply(found, sizes, (time.process_time() - began) / self._threads.count)

    def _spare(self, number: int, policies: Mapping[Key, stored.SpillPolicy]) -> None:
        for key, policy in policies.items():
            cell: Future[Any] = Future()
            cell.set_result(policy.spare(self._cell(key, number).result()))
            with self._lock:
                if key in self._cells:
                    self._cells[key] = cell

    async def reached(self, peers: Sequence[str]) -> list[str]:
        calls = (asyncio.wait_for(self.call(peer, "greet"), _GREETING_SECONDS) for peer in peers)
        answers = await asyncio.gather(*calls, return_exceptions=True)
        return [peer for peer, answer in zip(peers, answers, strict=True) if answer is True]

    async def greet(self) -> bool:
        return True

    async def answer(
        self, number: int, function: Callable[[Any, Any], Any], asked: Sequence[tuple[Key, Any]]
    ) -> list[Any]:
        """For another worker, once the results are there."""
        cells = [self._cell(key, number) for key, _ in asked]
        for cell in cells:
            if not cell.done():
                await asyncio.shield(asyncio.wrap_future(cell))
        return [self.answer_here(number, function, *each) for each in asked]

    def answer_here(
        self, number: int, function: Callable[[Any, Any], Any] | None, key: Key, question: Any
    ) -> Any:
        value = self._cell(key, number).result()
        with self._lock:
            self._release(self._batch(number), key, 1)
        return stored.answer(function, value, question) if function else value

    def ask(
        self, number: int, peer: str, function: Callable[[Any, Any], Any], asked: Sequence[Any]
    ) -> Callable[[], list[Any]]:
        """Send the questions, and return a function that waits for their answers."""
        outcome = self._batch(number).outcome

        def check() -> None:
            # A frozen peer must not hold this thread once the client has given the batch up.
            if outcome.done():
                raise CancelledError

        if not self._peers.has_sockets(peer):
            pending = self._on_loop(self.call(peer, "answer", number, function, asked))
            return partial(_awaited, pending, check)
        with self._reaching(peer):
            try:
                line = self._lines[peer].pop()
            except IndexError:
                line = Line(_awaited(self._on_loop(self._peers.connect(peer, self.name)), check))
                line.receive(check)
            line.send((number, function, asked), check)

        def answers() -> list[Any]:
            with self._reaching(peer):
                values, error = line.receive(check)
            self._lines[peer].append(line)
            if error:
                raise error
            return values

        return answers

    def _on_loop(self, work: Coroutine[Any, Any, Any]) -> Future[Any]:
        return asyncio.run_coroutine_threadsafe(work, self.worker.loop.asyncio_loop)

    @contextmanager
    def _reaching(self, peer: str) -> Iterator[None]:
        try:
            yield
        except OSError:
            self._lines[peer].clear()
            raise Unreachable(peer, self.worker.address) from None

    async def call(self, peer: str, method: str, *arguments: Any) -> Any:
        if peer == self.worker.address:
            return await getattr(self, method)(*arguments)
        with self._reaching(peer):
            value, error = await self._peers.call(peer, _on_call, self.name, method, arguments)
        if error:
            raise error
        return value

    def _step(self, number: int, key: Key, call: Call) -> None:
        batch = self._batch(number)
        if batch.outcome.done():
            return
        try:
            row = [self._resolved(number, each) for each in call.row]
            shared = {name: self._resolved(number, each) for name, each in call.shared.items()}
            self.put(key, stored.run_task(call.function, call.spill_policy, *row, **shared))
        except BaseException as error:
            self._fail(number, error)
            return
        with self._lock:
            batch.unfinished.discard(key)
            self._release(batch, key, 0)
            if not batch.unfinished and not batch.outcome.done():
                batch.outcome.set_result(None)

    def _resolved(self, number: int, value: Any) -> Any:
        if isinstance(value, At):
            if value.worker == self.worker.address:
                return self.answer_here(number, None, value.key, None)
            return _Spread(self, number, value).ask(whole, [None])[0]
        if isinstance(value, Asked):
            return opened_source(_Spread(self, number, *value.parts), value.item)
        if type(value) not in (list, tuple):
            return value
        if len(value) > 1 and all(isinstance(item, At) for item in value):
            return type(value)(_Spread(self, number, *value).ask(whole, [None] * len(value)))
        return type(value)([self._resolved(number, item) for item in value])

    def _batch(self, number: int) -> _Batch:
        with self._lock:
            return self._batches.setdefault(number, _Batch())

    def _cell(self, key: Key, number: int) -> Future[Any]:
        """A peer may ask for a result of this batch before the program has arrived."""
        with self._lock:
            if self._batch(number).is_dropped:
                raise CancelledError
            if key[0] != number and key not in self._cells:
                raise Unreachable(self.worker.address, self.worker.address)
            return self._cells.setdefault(key, Future())

    def _release(self, batch: _Batch, key: Key, reads: int) -> None:
        batch.reads[key] += reads
        if batch.reads[key] == batch.last_reads.get(key) and key not in batch.unfinished:
            self._cells.pop(key, None)

    def _fail(self, number: int, error: BaseException) -> None:
        with suppress(InvalidStateError):
            self._batch(number).outcome.set_exception(portable(error, self.worker.address))


class _Spread(Source):
    """Parts on any workers."""

    def __init__(self, shard: Shard, number: int, *parts: Any) -> None:
        super().__init__(*parts)
        self._shard, self._number = shard, number

    def answers(self, function: Callable[[Any, Any], Any], questions: Mapping[int, Any]) -> list:
        shard, number, found = self._shard, self._number, {}
        far: dict[str, list[int]] = {}
        for at in questions:
            if isinstance(part := self.parts[at], At) and part.worker != shard.worker.address:
                far.setdefault(part.worker, []).append(at)
        asked = {peer: [(self.parts[at].key, questions[at]) for at in far[peer]] for peer in far}
        pending = {peer: shard.ask(number, peer, function, own) for peer, own in asked.items()}
        for at, question in questions.items():
            if not isinstance(part := self.parts[at], At):
                found[at] = function(part, question)
            elif part.worker not in far:
                found[at] = shard.answer_here(number, function, part.key, question)
        for peer, answers in pending.items():
            found.update(zip(far[peer], answers(), strict=True))
        return [found[at] for at in questions]


def _awaited(pending: Future[Any], check: Callable[[], None]) -> Any:
    try:
        while not wait([pending], LOOK_SECONDS).done:
            check()
        return pending.result()
    finally:
        pending.cancel()


async def _on_call(worker: Any, name: str, method: str, arguments: tuple) -> tuple[Any, Any]:
    try:
        if (shard := shards.get((worker.id, name))) is None:
            raise Unreachable(worker.address, worker.address)
        return await getattr(shard, method)(*arguments), None
    except (Exception, asyncio.CancelledError) as error:
        return None, portable(error, worker.address)


def _on_line(worker: Any, name: str, connection: socket.socket) -> None:
    def answer(number: int, function: Any, asked: Sequence[tuple[Key, Any]]) -> tuple[Any, Any]:
        try:
            if (shard := shards.get((worker.id, name))) is None:
                raise Unreachable(worker.address, worker.address)
            return [shard.answer_here(number, function, *each) for each in asked], None
        except Exception as error:
            return None, portable(error, worker.address)

    Line(connection).serve(answer)
