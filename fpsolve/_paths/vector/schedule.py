"""The order of a graph's instructions, and its division into parts that are compiled apart.

LLVM's scheduler and register allocator take a time that grows faster than the length of a block. Parts of
one length make it linear. A value that a later part needs waits in a slot of memory, which is used again
once that part has read it: the linear scan of Poletto and Sarkar (1999), "Linear scan register allocation",
ACM Transactions on Programming Languages and Systems 21.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from fpsolve._paths.vector.lanes import Node


def in_order(outputs: Iterable[Node]) -> list[Node]:
    """The nodes that the outputs need, each after its operands."""
    done: dict[Node, None] = {}
    pending = list(outputs)[::-1]
    while pending:
        missing = [operand for operand in pending[-1].operands if operand not in done]
        if missing:
            pending.extend(reversed(missing))
        else:
            done[pending.pop()] = None
    return list(done)


@dataclass
class Part:
    """It reads its `inputs` from their slots, computes its `nodes`, and only then writes anything."""

    nodes: list[Node] = field(default_factory=list)
    inputs: dict[Node, int] = field(default_factory=dict)
    outputs: dict[Node, int] = field(default_factory=dict)
    stores: dict[int, Node] = field(default_factory=dict)


def in_parts(stores: Mapping[int, Node], event: Node, length: int) -> tuple[list[Part], int]:
    """The parts, of which the last has the event, and the number of slots that they need."""
    # A row that is only copied must be read before it is overwritten, as an operand is.
    stores = {row: value if value.operands else value.copy() for row, value in stores.items()}
    # Constants and rows have no operands. Each part reads those that it needs.
    nodes = [node for node in in_order([*stores.values(), event]) if node.operands]
    homes = {node: k // length for k, node in enumerate(nodes)}
    parts = [Part() for _ in range(homes[nodes[-1]] + 1)]
    needs: list[dict[Node, None]] = [{} for _ in parts]
    last_read: dict[int | None, int] = {}
    for node, home in homes.items():
        needs[home].update(dict.fromkeys([*node.operands, node]))
        last_read.update((operand.source_row, home) for operand in node.operands if not operand.operands)
    for row, value in stores.items():
        k = max(homes[value], last_read.get(row, 0))
        parts[k].stores[row], needs[k][value] = value, None
    needs[-1][event] = None

    last_use = {node: k for k, needed in enumerate(needs) for node in needed}
    slots: dict[Node, int] = {}
    free: list[int] = []
    count = 0
    for k, (part, needed) in enumerate(zip(parts, needs, strict=True)):
        part.nodes = [node for node in needed if homes.get(node, k) == k]
        part.inputs = {node: slots[node] for node in needed if homes.get(node, k) < k}
        free += [slot for node, slot in part.inputs.items() if last_use[node] == k]
        for node in part.nodes:
            if node.operands and last_use[node] > k:
                if not free:
                    free, count = [count], count + 1
                part.outputs[node] = slots[node] = free.pop()
    return parts, count
