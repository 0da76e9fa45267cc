"""A graph of lane operations as the text of an LLVM function.

    uint32 kernel(double *table, double *constants, uint32 active, uint32 repeats)

The table has a row for each quantity and a column for each lane. The function repeats the graph's
stores until an active lane has an event, and returns a bit for each such lane. A long graph is
split into functions, which it calls in turn. Each is called for several groups of lanes in a row, since such
code outgrows the caches and is slower to fetch than to run.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Mapping
from itertools import product

from fpsolve._paths.vector.lanes import Mask, Node
from fpsolve._paths.vector.schedule import Part, in_order, in_parts

FUNCTION = "kernel"
# Instructions in a function. Shorter parts compile faster and pass more values through memory. Both numbers
# are tuned, and change no result.
_LONGEST_WHOLE, _PART = 4000, 1000
_GROUPS = 4
_ARGUMENTS = "double* noalias %table, double* noalias %constants"


def assemble(stores: Mapping[int, Node], event: Mask, width: int) -> tuple[str, int]:
    """The text, and the number of lanes. `stores` gives the new content of rows, computed from the old."""
    nodes, lanes = in_order([*stores.values(), event]), width
    if len(nodes) <= _LONGEST_WHOLE:
        loop = _body(Part(nodes, stores=dict(stores)), event, width)
        text = _FRAME.format(name=FUNCTION, before=_addresses(loop, width), loop=loop, after="")
    else:
        lanes = min(_GROUPS * width, 32)
        text = _split(*in_parts(stores, event, _PART), event, width, lanes)
    text = "\n".join([*_declarations(text), text, _ATTRIBUTES])
    text = text.replace("<of double>", f"v{width}f64").replace("<of float>", f"v{width}f32")
    for kind in ("double", "float", "i64", "i32", "i1"):
        text = text.replace(f"<{kind}>", f"<{width} x {kind}>")
    return text, lanes


def _split(parts: list[Part], slots: int, event: Mask, width: int, lanes: int) -> str:
    """The slots are on the heap, since they may outgrow a thread's stack."""
    functions, calls, firsts = [], [], range(0, lanes, width)
    for k, part in enumerate(parts):
        body = _body(part, event if part is parts[-1] else None, width)
        result = "%all" if part is parts[-1] else "0"
        functions.append(_PART_FRAME.format(k=k, before=_addresses(body, lanes), body=body, result=result))
        calls += [
            f"%met.{k}.{i} = call i32 @part.{k}(double* %table.{i}, double* %constants, double* %slots.{i})"
            for i in firsts
        ]
    events = "0"
    for i in firsts:
        calls += [
            f"%own.{i} = shl i32 %met.{len(parts) - 1}.{i}, {i}",
            f"%all.{i} = or i32 {events}, %own.{i}",
        ]
        events = f"%all.{i}"
    calls.append(f"%all = or i32 {events}, 0")
    before = (
        f"%memory = call i8* @aligned_alloc(i64 64, i64 {64 * (slots * lanes // 8 + 1)})\n"
        "%slots = bitcast i8* %memory to double*\n"
    )
    for memory, i in product(("table", "slots"), firsts):
        before += f"%{memory}.{i} = getelementptr double, double* %{memory}, i64 {i}\n"
    frame = _FRAME.format(
        name=FUNCTION, before=before, loop="\n".join(calls), after="call void @free(i8* %memory)"
    )
    return "\n".join(["declare i8* @aligned_alloc(i64, i64)", "declare void @free(i8*)", frame, *functions])


def _body(part: Part, event: Mask | None, width: int) -> str:
    """If there is an event, it leaves a bit for each lane in %all."""
    names: dict[Node, str] = {}
    lines: list[str] = []

    def name(node: Node) -> str:
        if node not in names:  # an input, which is read when it is first needed
            names[node] = f"%v{len(names)}"
            lines.extend(_fetched(node, names[node], part.inputs[node]))
        return names[node]

    for node in part.nodes:
        if node.constant is None:
            operands = [name(operand) for operand in node.operands]
            names[node] = f"%v{len(names)}"
            lines += _instructions(node, names[node], operands, width)
        else:
            names[node] = _literal(node, width)
    if event is not None:
        lines.append(f"%bits = bitcast <i1> {name(event)} to i{width}")
        lines += [f"%wide = zext i{width} %bits to i64", "%all = trunc i64 %wide to i32"]
    for row, node in part.stores.items():
        lines.append(f"store <{node.type}> {name(node)}, <{node.type}>* %{node.type}.{row}, align 8")
    for node, slot in part.outputs.items():
        lines += _kept(node, names[node], slot)
    return "\n".join(lines)


def _kept(node: Node, name: str, slot: int) -> list[str]:
    """A mask is kept as whole words, as processors hold it."""
    if isinstance(node, Mask):
        return [
            f"{name}.word = sext <i1> {name} to <i64>",
            f"store <i64> {name}.word, <i64>* %i64.s{slot}, align 8",
        ]
    return [f"store <{node.type}> {name}, <{node.type}>* %{node.type}.s{slot}, align 8"]


def _fetched(node: Node, name: str, slot: int) -> list[str]:
    if isinstance(node, Mask):
        word = f"{name}.word = load <i64>, <i64>* %i64.s{slot}, align 8"
        return [word, f"{name} = icmp slt <i64> {name}.word, zeroinitializer"]
    return [f"{name} = load <{node.type}>, <{node.type}>* %{node.type}.s{slot}, align 8"]


_FRAME = f"""\
define i32 @{{name}}({_ARGUMENTS}, i32 %active, i32 %repeats) #0 {{{{
entry:
{{before}}
br label %loop
loop:
%left = phi i32 [%repeats, %entry], [%fewer, %loop]
{{loop}}
%events = and i32 %all, %active
%fewer = sub i32 %left, 1
%quiet = icmp eq i32 %events, 0
%more = icmp ne i32 %fewer, 0
%again = and i1 %quiet, %more
br i1 %again, label %loop, label %done
done:
{{after}}
ret i32 %events
}}}}"""
_PART_FRAME = f"""\
define internal i32 @part.{{k}}({_ARGUMENTS}, double* noalias %slots) noinline #0 {{{{
{{before}}
{{body}}
ret i32 {{result}}
}}}}"""
_ATTRIBUTES = 'attributes #0 = { nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512" }'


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


def _addresses(body: str, width: int) -> str:
    """Of the rows and the slots that the lines use."""
    lines = []
    for kind, slot, row in dict.fromkeys(re.findall(r"%(double|float|i64|i32)\.(s?)(\d+)", body)):
        name, memory = f"{kind}.{slot}{row}", "slots" if slot else "table"
        lines.append(f"%at.{name} = getelementptr double, double* %{memory}, i64 {int(row) * width}")
        lines.append(f"%{name} = bitcast double* %at.{name} to <{kind}>*")
    return "\n".join(lines)
