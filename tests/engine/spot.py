"""A cluster of worker processes that a test takes away, at a chosen batch of a job."""

import os

from distributed import Client

from tests.services import Cluster, tasks_on, until
from wdcmm_dask.engine.dispatch import Dispatcher
from wdcmm_dask.engine.shard import Shard
from wdcmm_dask.engine.troubles import Unreachable


def functions_of(plan):
    calls = (call for program in plan.programs.values() for _, call in program.steps)
    return {getattr(call.function, "__name__", "") for call in calls}


def before_each_batch(monkeypatch, act):
    """`act(plan)` is called as a batch goes out, when the client already counts on its workers."""
    start = Dispatcher._start

    def act_and_start(dispatcher, plan):
        act(plan)
        return start(dispatcher, plan)

    monkeypatch.setattr(Dispatcher, "_start", act_and_start)


def once_at(monkeypatch, task, act):
    """A list, which is empty until a batch with that function has gone out."""
    met = []

    def act_once(plan):
        if task in functions_of(plan) and not met:
            met.append(plan)
            act()

    before_each_batch(monkeypatch, act_once)
    return met


def _refuse(peers, dask_worker):
    rpc = dask_worker.__dict__.setdefault("whole_rpc", dask_worker.rpc)

    class Filtered:
        def __call__(self, address):
            if address in peers:
                raise ConnectionError(address)
            return rpc(address)

        def __getattr__(self, name):
            return getattr(rpc, name)

    def ask(self, number, peer, *question):
        if peer in peers:
            raise Unreachable(peer, self.worker.address)
        return whole_ask(self, number, peer, *question)

    whole_ask = dask_worker.__dict__.setdefault("whole_ask", Shard.ask)
    dask_worker.rpc, Shard.ask = Filtered(), ask


class Spot(Cluster):
    def __init__(self, folder):
        # A worker that calls a dead one would otherwise keep trying for 30 s.
        super().__init__(folder, os.environ | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s"})
        self.client = Client(self.address, set_as_default=False)

    def add_worker(self, *options):
        name = str(len(self.processes))
        scratch = "--local-directory", self.folder / f"scratch-{name}"
        return super().add_worker("--name", name, *scratch, *options)

    @property
    def workers(self):
        """The process of each one that lives and has joined, by its address."""
        abouts = self.client.scheduler_info(-1)["workers"]
        found = {address: self.processes[int(abouts[address]["name"])] for address in abouts}
        return {address: each for address, each in sorted(found.items()) if each.poll() is None}

    def have(self, count):
        """Exactly so many workers, all of which reach each other."""
        until(lambda: len(self.workers) == sum(p.poll() is None for p in self.processes[1:]))
        self.kill(list(self.workers)[count:])
        for _ in range(count - len(self.workers)):
            self.add_worker()
        until(lambda: len(self.workers) == len(self.client.nthreads()) == count)
        self.client.run(_refuse, [])

    def kill(self, addresses):
        workers = self.workers
        for address in addresses:
            workers[address].kill(), workers[address].wait()

    def replace(self, count=1):
        self.kill(lost := list(self.workers)[:count])
        for _ in lost:
            self.add_worker()
        return lost

    def cut(self, one, other):
        """As a firewall would that answers at once."""
        self.client.run(_refuse, [one], workers=[other])
        self.client.run(_refuse, [other], workers=[one])

    def check_nothing_is_left(self):
        def files():
            folders = self.client.run(lambda dask_worker: dask_worker.local_directory).values()
            return [name for top in folders for _, _, names in os.walk(top) for name in names]

        until(lambda: tasks_on(self.client) == 0)
        until(lambda: not files(), 20)

    def __exit__(self, *_):
        self.client.close()
        super().__exit__()
