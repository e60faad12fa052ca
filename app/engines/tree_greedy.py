"""The paper's Algorithm 1 on a tree, with the same answer in close to linear time.

A connection's solo value (12) is the least, over the junctions on its path, of the lowest spare
voltage below the junction divided by the junction's path resistance. So:

- it never rises down the tree, and a connection need not wait in line until those above are served;
- it only falls with time, so an old value is an upper bound, refreshed when it reaches the top;
- all who are held by one junction tie, and wait as one group, in order of rank;
- a node with nobody left to serve and one branch still live can be cut out of the path.
"""

import heapq
from typing import NamedTuple

import numpy as np

from app.engines.heaps import EMPTY, merge, without_top
from app.engines.tree_rows import Tree
from app.network.kernels import Flags, Floats, Ints, kernel

_NOTHING_KW = 1e-9


class _Live(NamedTuple):
    """The part of the tree that has connections left to serve, by node."""

    up: Ints
    resistance: Floats
    waiting: Ints
    branches: Ints
    # The fall in squared voltage from `up` to the node.
    fall: Floats
    # The lowest spare voltage in the subtree, before the fall down to the node is taken off.
    spare: Floats
    # The solo value that rows cut out above still impose.
    ceiling_kw: Floats
    line_room_kw: Floats


class _Residents(NamedTuple):
    """Each node's connections that are not yet in line, as heaps of ranks."""

    heap: Ints
    released: Flags
    subtree_end: Ints
    key: Floats
    links: Ints


@kernel
def greedy(tree: Tree, headroom: Floats, bound_kw: Floats) -> Floats:
    """One direction's envelopes, largest solo value first, until nobody can take more."""
    nodes = len(tree.parent)
    live, residents = _start(tree, headroom, bound_kw)
    key, links = residents.key, residents.links
    granted_kw = np.zeros(len(bound_kw))
    path = np.empty(nodes, np.int64)
    group, group_kw = np.full(nodes, EMPTY), np.full(nodes, np.inf)
    group[0] = _release(tree, live, residents, 0, nodes)
    queue = [(-np.inf, group[0], 0)]
    while queue and live.line_room_kw[0] > _NOTHING_KW:
        priority, rank, junction = heapq.heappop(queue)
        if rank == EMPTY or rank != group[junction] or -priority != group_kw[junction]:
            continue
        if -priority <= _NOTHING_KW:
            break
        connection = tree.by_rank[rank]
        node = tree.connection_node[connection]
        solo_kw, holder, group_kw[junction], depth = _solo(live, node, junction, path)
        group[junction] = without_top(rank, key, links)
        if group[junction] != EMPTY:
            heapq.heappush(queue, (-group_kw[junction], group[junction], junction))
        joining = rank
        if not queue or (-solo_kw, rank, holder) <= queue[0]:
            granted_kw[connection] = _grant(live, path, depth, min(solo_kw, bound_kw[connection]))
            joining = EMPTY
            if _retire(live, node):
                joining = _release(tree, live, residents, node + 1, residents.subtree_end[node])
        if joining != EMPTY:
            group[holder], group_kw[holder] = merge(group[holder], joining, key, links), solo_kw
            heapq.heappush(queue, (-solo_kw, group[holder], holder))
    return granted_kw


@kernel
def _start(tree: Tree, headroom: Floats, bound_kw: Floats) -> tuple[_Live, _Residents]:
    parent, nodes, count = tree.parent, len(tree.parent), len(bound_kw)
    waiting, branches = np.zeros(nodes, np.int64), np.zeros(nodes, np.int64)
    heap, key, links = np.full(nodes, EMPTY), np.empty(count), np.full((count, 2), EMPTY)
    for rank in range(count - 1, -1, -1):
        key[rank] = rank
        if bound_kw[tree.by_rank[rank]] > 0:
            node = tree.connection_node[tree.by_rank[rank]]
            links[rank, 0], heap[node] = heap[node], rank
            waiting[node] += 1
    spare, subtree_end = headroom[0].copy(), np.zeros(nodes, np.int64)
    for node in range(nodes - 1, 0, -1):
        above = parent[node]
        spare[above] = min(spare[above], spare[node])
        branches[above] += waiting[node] + branches[node] > 0
        subtree_end[node] = max(subtree_end[node], node + 1)
        subtree_end[above] = max(subtree_end[above], subtree_end[node])
    fall, ceiling_kw, room_kw = np.zeros(nodes), np.full(nodes, np.inf), headroom[1].copy()
    resistance = tree.path_resistance
    return (
        _Live(parent.copy(), resistance, waiting, branches, fall, spare, ceiling_kw, room_kw),
        _Residents(heap, np.zeros(nodes, np.bool_), subtree_end, key, links),
    )


@kernel
def _release(tree: Tree, live: _Live, residents: _Residents, node: int, end: int) -> int:
    """The connections between `node` and `end` that have nobody waiting nearer the source."""
    joining = EMPTY
    while node < end:
        above = tree.parent[node]
        if residents.released[node] or (
            node > 0 and live.waiting[above] > 0 and live.resistance[node] > live.resistance[above]
        ):
            node = residents.subtree_end[node]
        else:
            residents.released[node] = True
            joining = merge(joining, residents.heap[node], residents.key, residents.links)
            node += 1
    return joining


@kernel
def _solo(live: _Live, node: int, junction: int, path: Ints) -> tuple[float, int, float, int]:
    """The node's solo value, the junction that holds it, and the value that holds at `junction`.

    Leaves the node's ancestry in `path`, the node first, and returns its length last.
    """
    depth = 0
    while node >= 0:
        path[depth] = node
        depth += 1
        node = live.up[node]
    solo_kw, holder, fall = np.inf, 0, 0.0
    junction_kw = np.inf if junction == 0 else np.nan
    for step in range(depth - 2, -1, -1):
        node = path[step]
        if step and _cut_out(live, node, path[step - 1]):
            path[step] = EMPTY
            continue
        fall += live.fall[node]
        if live.resistance[node] > 0:
            own_kw = min((live.spare[node] - fall) / live.resistance[node], live.ceiling_kw[node])
            if own_kw < solo_kw:
                solo_kw, holder = own_kw, node
        if node >= junction and np.isnan(junction_kw):
            junction_kw = solo_kw
    return solo_kw, holder, junction_kw, depth


@kernel
def _cut_out(live: _Live, node: int, child: int) -> bool:
    """Joins the lines above and below `node`, if its own rows can be accounted for without it."""
    if live.waiting[node] or live.branches[node] > 1:
        return False
    ceiling_kw = live.ceiling_kw[node]
    if live.resistance[live.up[node]] > 0:
        # Only the child's rows fall from here on, so once they are the lowest they stay so.
        if live.spare[node] < live.spare[child] - live.fall[child]:
            return False
    elif live.resistance[node] > 0:
        # Only grants below reach these rows, and each lowers their solo value by its own size.
        ceiling_kw = min(ceiling_kw, (live.spare[node] - live.fall[node]) / live.resistance[node])
    live.ceiling_kw[child] = min(live.ceiling_kw[child], ceiling_kw)
    live.line_room_kw[child] = min(live.line_room_kw[child], live.line_room_kw[node])
    live.fall[child] += live.fall[node]
    live.up[child] = live.up[node]
    return True


@kernel
def _grant(live: _Live, path: Ints, depth: int, wanted_kw: float) -> float:
    for node in path[:depth]:
        if node != EMPTY:
            wanted_kw = min(wanted_kw, live.line_room_kw[node])
    if wanted_kw <= _NOTHING_KW:
        return 0.0
    live.line_room_kw[0] -= wanted_kw
    for node in path[: depth - 1]:
        if node != EMPTY:
            above = live.up[node]
            live.line_room_kw[node] -= wanted_kw
            live.ceiling_kw[node] -= wanted_kw
            live.fall[node] += (live.resistance[node] - live.resistance[above]) * wanted_kw
            live.spare[above] = min(live.spare[above], live.spare[node] - live.fall[node])
    return wanted_kw


@kernel
def _retire(live: _Live, node: int) -> bool:
    """Counts one of the node's connections as served; true if it was the last."""
    live.waiting[node] -= 1
    if live.waiting[node]:
        return False
    while node and live.waiting[node] + live.branches[node] == 0:
        node = live.up[node]
        live.branches[node] -= 1
    return True
