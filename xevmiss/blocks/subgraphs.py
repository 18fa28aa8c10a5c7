"""Run a record's own tasks inside ours, so that a chunk is read only when we ask for it.

A second pass needs this, or every chunk would wait in memory from the first. So does a task that
reads many pieces in turn. A *load* is the task that gives one piece's values, and its *owner* is
the task of ours that wants them. Whatever only one owner needs runs inside that owner. Whatever
several need runs once, under a new key.
"""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

import dask.array

from xevmiss.core.compat import copy_key, fused_tasks, is_task, run_tasks, task_dependencies
from xevmiss.core.messages import collect_warnings

Tasks = dict[Any, Any]  # A dask graph: each key's task is a function followed by its arguments.
Needs = dict[Any, tuple[Any, ...]]  # The keys that each task takes


class SharedResult(NamedTuple):
    """The result of a task that several owners need, and what it warned of."""

    value: Any
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Subgraph:
    """Some of a record's tasks, to be run within another task."""

    tasks: Tasks
    needs: Needs
    inputs: list[Any]  # The keys of the arguments. Any further one only makes dask wait for it.

    def compute(self, key: Any, *arguments: Any) -> Any:
        return SubgraphRun(self, arguments).compute(key)

    def compute_shared(self, key: Any, *arguments: Any) -> SharedResult:
        run = SubgraphRun(self, arguments)
        return SharedResult(run.compute(key), run.notes)


class SubgraphRun:
    """Gives a subgraph's results one at a time. It keeps only what a later one will need."""

    def __init__(self, subgraph: Subgraph, arguments: Sequence[Any]) -> None:
        self._tasks, self._needs = subgraph.tasks, subgraph.needs
        self._n_users = Counter(need for needs in self._needs.values() for need in needs)
        self._known = dict(zip(subgraph.inputs, arguments, strict=False))
        self.notes: list[str] = []  # The warnings of all the tasks that the results came from
        for key, result in self._known.items():
            if isinstance(result, SharedResult):
                self._known[key] = result.value
                self.notes += result.notes

    def compute(self, key: Any) -> Any:
        due = _find_ancestors([key], self._needs, self._known)
        self._n_users.subtract(need for each in due for need in self._needs[each])
        kept = [each for each in due if self._n_users[each] > 0]
        tasks = {each: self._tasks[each] for each in due}
        with collect_warnings() as notes:
            result, *others = run_tasks(tasks, [key, *kept], dict(self._known))
        self.notes += notes
        self._known = {k: value for k, value in self._known.items() if self._n_users[k] > 0}
        self._known.update(zip(kept, others, strict=True))
        return result


class RecordTasks:
    """A record's tasks, with the loads of its pieces and the `tails` that those take."""

    def __init__(self, record: dask.array.Array, loads: Tasks, tails: Tasks) -> None:
        self._graph = graph = fused_tasks(record) | tails | loads  # Dask cannot fuse copies later.
        self._tails = tails
        needs = {key: tuple(task_dependencies(graph, key)) for key in graph}
        self._needs = {key: own for key, own in needs.items() if not _is_data(graph, key, own)}
        self._users_first = list(TopologicalSorter(self._needs).static_order())[::-1]

    def divide(
        self, owners: Mapping[Any, Any], stage: str, wait_for: Any = None
    ) -> tuple[dict[Any, tuple[Subgraph, list[Any]]], Tasks]:
        """Each owner's subgraph with the keys of its arguments, and the tasks that owners share.

        `owners` gives the owner of each load that is wanted. No shared task starts before the key
        `wait_for`, if there is one.
        """
        members: dict[Any, list[Any]] = defaultdict(list)
        for key, home in self._find_homes(owners).items():
            members[home].append(key)
        new_keys = {home: copy_key(home, stage) for home in members.keys() - set(owners.values())}
        subgraphs, shared = {}, {}
        for home, keys in members.items():
            needs = {key: self._needs[key] for key in keys}
            inputs = sorted({need for own in needs.values() for need in own} - {*keys}, key=str)
            subgraph = Subgraph({key: self._graph[key] for key in keys}, needs, inputs)
            arguments = [new_keys.get(key, key) for key in inputs]
            if home not in new_keys:
                subgraphs[home] = subgraph, arguments
                continue
            if wait_for is not None and new_keys.keys().isdisjoint(inputs):
                arguments.append(wait_for)  # The others wait through their inputs.
            shared[new_keys[home]] = (partial(subgraph.compute_shared, home), *arguments)
        return subgraphs, shared

    def find_shared_inputs(self, owners: Mapping[Any, Any]) -> dict[Any, set[Any]]:
        """For each load, the tasks that it takes and that another owner needs too."""
        homes = self._find_homes(owners)
        shared = {key for key, home in homes.items() if home == key and key not in owners}
        return {
            load: {
                need
                for key in _find_ancestors([load], self._needs, shared)
                for need in self._needs[key]
                if need in shared
            }
            for load in owners
        }

    def _find_homes(self, owners: Mapping[Any, Any]) -> dict[Any, Any]:
        """The owner in which each task runs, or its own key if it is shared."""
        homes = {}
        everyone = set(owners.values())
        users: dict[Any, set[Any]] = defaultdict(set, {k: {owner} for k, owner in owners.items()})
        for key in self._users_first:
            if key in self._needs and key in users:
                own = users.pop(key)
                homes[key] = own.pop() if len(own) == 1 and own <= everyone else key
                for need in self._needs[key]:
                    users[need].add(homes[key])
        for tail in self._tails.keys() & homes.keys():
            (chunk,) = self._needs[tail]
            if homes.get(chunk) == chunk:  # Cut the tail at once, so that the chunk can be let go.
                homes[tail] = tail
        return homes


def _find_ancestors(keys: Iterable[Any], needs: Needs, known: Container[Any]) -> set[Any]:
    """These tasks and all that they need, short of data and of what is known."""
    found, waiting = set(), list(keys)
    while waiting:
        key = waiting.pop()
        if key in needs and key not in known and key not in found:
            found.add(key)
            waiting += needs[key]
    return found


def _is_data(graph: Tasks, key: Any, needs: Sequence[Any]) -> bool:
    """Whether there is no task to repeat: the key holds an array or an open file, say."""
    is_on_cluster = key in needs or not all(need in graph for need in needs)
    return is_on_cluster or not (needs or is_task(graph[key]))
