"""A cluster of worker processes that a test takes away, at a chosen step of a job."""

import gc
import os
from collections import Counter

from dask.utils import key_split
from distributed import Client

from tests.services import Cluster, tasks_on, until


def before_each_graph(monkeypatch, client, act):
    """`act(names)` gets the task names of each graph, as it goes out to the workers counted on."""
    get = client.get

    def act_and_get(graph, *args, **kwargs):
        act(" ".join(set(map(key_split, graph))))
        return get(graph, *args, **kwargs)

    monkeypatch.setattr(client, "get", act_and_get)


def once_at(monkeypatch, client, task, act):
    """Return a list, which is empty until a graph with that task has gone out."""
    met = []

    def act_once(names):
        if task in names and not met:
            met.append(names)
            act()

    before_each_graph(monkeypatch, client, act_once)
    return met


def repeated(stream):
    """Return the keys that a task stream has more than once."""
    return [key for key, count in Counter(task["key"] for task in stream).items() if count > 1]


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
        """Exactly so many workers."""
        until(lambda: len(self.workers) == sum(p.poll() is None for p in self.processes[1:]))
        self.kill(list(self.workers)[count:])
        for _ in range(count - len(self.workers)):
            self.add_worker()
        until(lambda: len(self.workers) == len(self.client.nthreads()) == count)

    def kill(self, addresses):
        workers = self.workers
        for address in addresses:
            workers[address].kill(), workers[address].wait()

    def replace(self, count=1):
        self.kill(lost := list(self.workers)[:count])
        for _ in lost:
            self.add_worker()
        return lost

    def check_nothing_is_left(self):
        def files():
            folders = self.client.run(lambda dask_worker: dask_worker.local_directory).values()
            return [name for top in folders for _, _, names in os.walk(top) for name in names]

        until(lambda: tasks_on(self.client) == 0)
        # A file goes with the last reference to it, which a failed transfer may leave in a cycle.
        self.client.run(gc.collect)
        until(lambda: not files(), 20)

    def __exit__(self, *_):
        self.client.close()
        super().__exit__()
