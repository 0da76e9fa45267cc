"""A graph of lane operations as the text of an LLVM function.

    uint32 kernel(double *table, double *constants, uint32 active, uint32 repeats)

The table has a row for each quantity and a column for each lane. The function repeats the graph's
stores until an active lane has an event, and returns a bit for each such lane.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Iterable, Mapping

from fpsolve._paths.vector.lanes import Mask, Node

FUNCTION = "kernel"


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


def assemble(stores: Mapping[int, Node], event: Mask, width: int) -> str:
    """`stores` gives the new content of rows, all computed from the old."""
    names: dict[Node, str] = {}
    body: list[str] = []
    for node in in_order([*stores.values(), event]):
        if node.constant is None:
            names[node] = f"%v{len(names)}"
            body += _instructions(node, names[node], [names[operand] for operand in node.operands], width)
        else:
            names[node] = _literal(node, width)
    body += [
        f"store <{v.type}> {names[v]}, <{v.type}>* %{v.type}.{row}, align 8" for row, v in stores.items()
    ]
    loop = "\n".join(body)
    text = _FRAME.format(
        name=FUNCTION,
        declarations="\n".join(_declarations(loop)),
        addresses="\n".join(_addresses(loop, width)),
        loop=loop,
        event=names[event],
        width=width,
    )
    text = text.replace("<of double>", f"v{width}f64").replace("<of float>", f"v{width}f32")
    return re.sub(r"<(double|float|i64|i32|i1)>", rf"<{width} x \1>", text)


_FRAME = """\
{declarations}
define i32 @{name}(double* noalias %table, double* noalias %constants, i32 %active, i32 %repeats) #0 {{
entry:
{addresses}
br label %loop
loop:
%left = phi i32 [%repeats, %entry], [%fewer, %loop]
{loop}
%bits = bitcast <i1> {event} to i{width}
%wide = zext i{width} %bits to i64
%all = trunc i64 %wide to i32
%events = and i32 %all, %active
%fewer = sub i32 %left, 1
%quiet = icmp eq i32 %events, 0
%more = icmp ne i32 %fewer, 0
%again = and i1 %quiet, %more
br i1 %again, label %loop, label %done
done:
ret i32 %events
}}
attributes #0 = {{ nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512" }}
"""


def _literal(node: Node, width: int) -> str:
    value: object = node.constant
    if node.type == "float":  # written as the double that it equals
        (value,) = struct.unpack("f", struct.pack("f", value))
    if isinstance(value, float):
        value = "0x" + struct.pack(">d", value).hex()
    return "<" + ", ".join([f"{node.type} {value}"] * width) + ">"


def _instructions(node: Node, name: str, operands: list[str], width: int) -> list[str]:
    kind, _, detail = node.text.partition(" ")
    if kind == "uniform":
        return [
            f"{name}.at = getelementptr double, double* %constants, i64 {detail}",
            f"{name}.typed = bitcast double* {name}.at to {node.type}*",
            f"{name}.one = load {node.type}, {node.type}* {name}.typed",
            f"{name}.first = insertelement <{node.type}> undef, {node.type} {name}.one, i32 0",
            f"{name} = shufflevector <{node.type}> {name}.first, <{node.type}> undef, <i32> zeroinitializer",
        ]
    if kind == "library":
        return _lane_by_lane(detail, name, operands, width)
    return [f"{name} = {node.text.format(*operands)}"]


def _lane_by_lane(function: str, name: str, operands: list[str], width: int) -> list[str]:
    lines, partial = [], "undef"
    for lane in range(width):
        at = f"{name}.{lane}"
        lines += [f"{at}.{k} = extractelement <double> {v}, i32 {lane}" for k, v in enumerate(operands)]
        arguments = ", ".join(f"double {at}.{k}" for k in range(len(operands)))
        filled = name if lane == width - 1 else at
        lines.append(f"{at}.value = call double @{function}({arguments})")
        lines.append(f"{filled} = insertelement <double> {partial}, double {at}.value, i32 {lane}")
        partial = filled
    return lines


def _declarations(loop: str) -> list[str]:
    calls = re.findall(r"call (<double>|<float>|double) (@[^(]+)\((.*)\)", loop)
    arities = {(kind, function): len(re.findall(r"%|> <", arguments)) for kind, function, arguments in calls}
    return [f"declare {kind} {function}({', '.join([kind] * n)})" for (kind, function), n in arities.items()]


def _addresses(loop: str, width: int) -> list[str]:
    lines = []
    for kind, row in dict.fromkeys(re.findall(r"%(double|i64)\.(\d+)", loop)):
        lines.append(f"%at.{kind}.{row} = getelementptr double, double* %table, i64 {int(row) * width}")
        lines.append(f"%{kind}.{row} = bitcast double* %at.{kind}.{row} to <{kind}>*")
    return lines
