"""Turning a sampler's likely path into a loop on LLVM's vectors.

The loop keeps the lanes before the first one that leaves the path, and takes only their flips. The
scalar kernel makes the next sample from its own flips, and the loop starts again behind it. No
sample is dropped or drawn afresh, so the samples are those of the scalar kernel alone, whichever
path was guessed. Where most rows leave the path, the loop gives up and returns.

Each instruction of the path becomes the same IEEE operation on every lane. There is no fast-math,
and a multiply-add is fused only where the path asks for that.
"""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
from llvmlite import ir

from buffon_stream.lanes.frame_layout import FIRST, HEADER_WORDS, SECOND
from buffon_stream.lanes.likely_path import Instruction, LikelyPath
from buffon_stream.lanes.row_frames import CONTROL, FIRST_ROW, FLIP, OUT, SCALAR_KERNEL

ENTRY_NAME = "buffon_vector_rows"
_WORD, _INDEX, _DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_SCALARS = {"float": _DOUBLE, "integer": _WORD, "truth": ir.IntType(1)}
_DTYPES = {"float": np.float64, "integer": np.int64, "truth": np.int8}
_ENTRY = ir.FunctionType(_INDEX, [_WORD] * 4)  # as a scalar kernel's: see `compiled_frame.Entry`
_RELATIONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_ON_FLOATS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv", "neg": "fneg"}
_INTRINSICS = {"abs": "fabs", "square_root": "sqrt", "whole_part": "floor", "times_plus": "fmuladd"}
_VARYING = "flips", "packed", "spread"
_FREE_MISSES = 32  # before the loop asks whether vectors still pay


def _needed(path: LikelyPath) -> list[int]:
    """List the places of the instructions that the result or a condition depends on."""
    needed = {path.result, *path.conditions}
    for place in reversed(range(len(path.instructions))):
        if place in needed:
            needed.update(path.instructions[place].operands)
    return sorted(needed)


class _Loop:
    """Writes the function. `_values` holds each instruction's vector, by its place in the path."""

    def __init__(self, path: LikelyPath, width: int) -> None:
        self._path, self._width = path, width
        self.module = ir.Module()
        self._function = ir.Function(self.module, _ENTRY, ENTRY_NAME)
        self._builder = ir.IRBuilder(self._function.append_basic_block())
        self._values: dict[int, Any] = {}
        self._word_count = (width * path.flips + 63) // 64 + 1  # of flips, for one vector
        self._row: Any = None
        self._words: Any = None

    def _vector(self, scalar: Any) -> Any:
        return ir.VectorType(scalar, self._width)

    def _at(self, address: Any, kind: Any, offset: int = 0) -> Any:
        builder = self._builder
        return builder.inttoptr(builder.add(address, _WORD(offset)), kind.as_pointer())

    def _header(self, slot: int, word: int) -> Any:
        return self._at(self._function.args[2], _WORD, 8 * (slot + word))

    def _read(self, address: Any, kind: Any, offset: int = 0) -> Any:
        return self._builder.load(self._at(address, kind, offset), align=1)

    def _shuffled(self, vector: Any, places: list[int]) -> Any:
        mask = ir.VectorType(_INDEX, len(places))(places)
        return self._builder.shuffle_vector(vector, vector, mask)

    def _repeated(self, scalar: Any, count: int) -> Any:
        first = self._builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, _INDEX(0))
        return self._shuffled(first, [0] * count)

    def _gathered(self, items: list[Any]) -> Any:
        vector = self._vector(items[0].type)(None)
        for lane, item in enumerate(items):
            vector = self._builder.insert_element(vector, item, _INDEX(lane))
        return vector

    def _intrinsic(self, name: str, *operands: Any) -> Any:
        kind = operands[0].type
        full_name = f"llvm.{name}.v{kind.count}{'f64' if kind.element == _DOUBLE else 'i64'}"
        if full_name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(kind, [kind] * len(operands)), full_name)
        return self._builder.call(self.module.globals[full_name], operands)

    def _flips_from(self, cursor: Any) -> Any:
        """Emit the words of flips that start exactly at the cursor, which is a bit's address."""
        builder, kind = self._builder, ir.VectorType(_WORD, self._word_count)
        start = builder.lshr(cursor, _WORD(3))
        shift = self._repeated(builder.and_(cursor, _WORD(7)), self._word_count)
        return self._intrinsic("fshr", self._read(start, kind, 8), self._read(start, kind), shift)

    def _flips(self, offset: int, count: int) -> Any:
        """Emit each lane's `count` flips, which lie `offset` flips into that lane's own."""
        starts = [lane * self._path.flips + offset for lane in range(self._width)]
        low, high = (self._shuffled(self._words, [s // 64 + n for s in starts]) for n in (0, 1))
        bits = self._intrinsic("fshr", high, low, self._vector(_WORD)([s % 64 for s in starts]))
        return self._builder.and_(bits, self._vector(_WORD)([(1 << count) - 1] * self._width))

    def _column(self, layout: str, scalar: Any, slot: int, part: int) -> Any:
        """Emit the loads of one part of a column: its value, its low part or its radius."""
        builder, word, offset = self._builder, 2 if part else 0, 8 if part == 2 else 0
        start = builder.load(self._header(slot, word))
        if layout == "shared":
            return self._repeated(self._read(start, scalar, offset), self._width)
        step = builder.load(self._header(slot, word + 1))
        first = builder.add(start, builder.mul(step, self._row))
        if layout == "packed":
            return self._read(first, self._vector(scalar))
        places = (builder.add(first, builder.mul(step, _WORD(n))) for n in range(self._width))
        return self._gathered([self._read(place, scalar, offset) for place in places])

    def _entry(self, table: bytes, index: Any) -> Any:
        builder, name = self._builder, "table_" + hashlib.sha256(table).hexdigest()[:24]
        if name not in self.module.globals:
            words = np.frombuffer(table, np.int64).tolist()
            stored = ir.GlobalVariable(self.module, kind := ir.ArrayType(_WORD, len(words)), name)
            stored.initializer, stored.global_constant, stored.linkage = (
                kind(words),
                True,
                "internal",
            )
        places = (builder.extract_element(index, _INDEX(lane)) for lane in range(self._width))
        words = [
            builder.load(builder.gep(self.module.globals[name], [_WORD(0), p])) for p in places
        ]
        return builder.bitcast(self._gathered(words), self._vector(_DOUBLE))

    def _word(self, slot: int, index: Any) -> Any:
        """Emit the loads of each lane's word of an array argument."""
        builder = self._builder
        start = self._at(builder.load(self._header(slot, FIRST)), _WORD)
        places = (builder.extract_element(index, _INDEX(lane)) for lane in range(self._width))
        return self._gathered([builder.load(builder.gep(start, [place])) for place in places])

    def _converted(self, value: Any, kind: Any) -> Any:
        builder, old = self._builder, value.type.element
        if kind.element == _SCALARS["truth"]:
            compare = builder.fcmp_unordered if old == _DOUBLE else builder.icmp_signed
            return compare("!=", value, value.type(None))
        if old == _SCALARS["truth"]:
            return (builder.uitofp if kind.element == _DOUBLE else builder.zext)(value, kind)
        return builder.sitofp(value, kind)

    def _emit(self, instruction: Instruction) -> Any:
        builder, name, scalar = self._builder, instruction.name, _SCALARS[instruction.kind]
        kind, given = self._vector(scalar), [self._values[p] for p in instruction.operands]
        is_on_floats = bool(given) and given[0].type.element == _DOUBLE
        match name:
            case "constant":
                number = np.frombuffer(instruction.detail, _DTYPES[instruction.kind]).item()
                return kind([number] * kind.count)
            case "flips":
                return self._flips(*instruction.detail)
            case "shared" | "packed" | "spread":
                return self._column(name, scalar, *instruction.detail)
            case "entry":
                return self._entry(instruction.detail, *given)
            case "word":
                return self._word(instruction.detail, *given)
            case "convert" | "to_float":
                return self._converted(given[0], kind)
            case "to_integer":
                return builder.fptosi(*given, kind)
            case "bits_of" | "float_of":
                return builder.bitcast(*given, kind)
            case "nearest_float32":
                return builder.fpext(builder.fptrunc(*given, self._vector(ir.FloatType())), kind)
            case "product_error":
                return self._intrinsic("fma", *given[:2], builder.fneg(given[2]))
            case "where":
                return builder.select(*given)
            case "lshift" | "rshift":  # a lane that has left the path may hold any count
                count = builder.and_(given[1], kind([63] * kind.count))
                return (builder.shl if name == "lshift" else builder.ashr)(given[0], count)
        if name in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[name], *given)
        if name in _RELATIONS:
            on_floats = builder.fcmp_unordered if name == "ne" else builder.fcmp_ordered
            return (on_floats if is_on_floats else builder.icmp_signed)(_RELATIONS[name], *given)
        if name == "neg" and not is_on_floats:
            return builder.sub(kind(None), *given)
        return getattr(builder, _ON_FLOATS[name] if is_on_floats else name)(*given)

    def _emit_all(self, places: list[int]) -> None:
        for place in places:
            self._values[place] = self._emit(self._path.instructions[place])

    def _lanes_on_the_path(self) -> Any:
        """Emit the number of lanes before the first that fails a condition."""
        builder, staying = self._builder, self._vector(_SCALARS["truth"])([1] * self._width)
        for place in self._path.conditions:
            staying = builder.and_(staying, self._values[place])
        mask = builder.zext(builder.bitcast(staying, ir.IntType(self._width)), _WORD)
        return builder.cttz(builder.not_(mask), _SCALARS["truth"](0))

    def _scalar_rows(self, control: Any, first: Any, stop: Any) -> Any:
        """Emit a call of the scalar kernel for the rows from `first` to `stop`. Give its status."""
        builder, first_row = self._builder, self._at(control, _WORD, 8 * FIRST_ROW)
        kernel = builder.inttoptr(
            self._read(control, _WORD, 8 * SCALAR_KERNEL), _ENTRY.as_pointer()
        )
        builder.store(first, first_row)
        status = builder.call(kernel, [*self._function.args[:3], stop])
        builder.store(stop, first_row)
        return status

    def write(self) -> None:
        builder, path, width = self._builder, self._path, _WORD(self._width)
        stop, needed, varying = self._function.args[3], _needed(path), set[int]()
        for place in needed:
            name, _, operands, _ = path.instructions[place]
            if name in _VARYING or not varying.isdisjoint(operands):
                varying.add(place)
        self._emit_all([place for place in needed if place not in varying])
        out, control = (builder.load(self._header(HEADER_WORDS * n, FIRST)) for n in (OUT, CONTROL))
        cursor_word, limit_word = (self._header(HEADER_WORDS * FLIP, n) for n in (FIRST, SECOND))
        first_row, start = self._read(control, _WORD, 8 * FIRST_ROW), builder.block
        top, enough, vector, whole, broken, one, went_well, rest, done = (
            self._function.append_basic_block() for _ in range(9)
        )
        builder.branch(top)

        builder.position_at_end(top)
        self._row = row = builder.phi(_WORD)
        misses = builder.phi(_WORD)
        builder.cbranch(builder.icmp_signed("<=", builder.add(row, width), stop), enough, rest)

        # Only the scalar kernel asks for flips, so a source is read as it would be without vectors.
        builder.position_at_end(enough)
        cursor = builder.load(cursor_word)
        reach = builder.add(cursor, _WORD(64 * (self._word_count + 1)))
        builder.cbranch(builder.icmp_signed("<=", reach, builder.load(limit_word)), vector, one)

        builder.position_at_end(vector)
        self._words = self._flips_from(cursor)
        self._emit_all(sorted(varying))
        kept, samples = self._lanes_on_the_path(), self._values[path.result]
        place = self._at(builder.add(out, builder.mul(row, _WORD(8))), samples.type)
        builder.cbranch(builder.icmp_signed("==", kept, width), whole, broken).set_weights([4, 1])

        builder.position_at_end(whole)
        builder.store(samples, place, align=8)
        builder.store(builder.add(cursor, _WORD(self._width * path.flips)), cursor_word)
        after_vector = builder.add(row, width)
        builder.branch(top)

        # The other lanes were made of flips that are not taken, so they must not be left in `out`.
        builder.position_at_end(broken)
        numbers = self._vector(_WORD)(list(range(self._width)))
        is_kept = builder.icmp_signed("<", numbers, self._repeated(kept, self._width))
        builder.store(builder.select(is_kept, samples, samples.type(None)), place, align=8)
        builder.store(builder.add(cursor, builder.mul(kept, _WORD(path.flips))), cursor_word)
        off_the_path, more_misses = builder.add(row, kept), builder.add(misses, _WORD(1))
        builder.branch(one)

        builder.position_at_end(one)
        lone_row = self._merged((row, enough), (off_the_path, broken))
        misses_now = self._merged((misses, enough), (more_misses, broken))
        after_one = builder.add(lone_row, _WORD(1))
        status = self._scalar_rows(control, lone_row, after_one)
        builder.cbranch(builder.icmp_signed("==", status, _INDEX(0)), went_well, done)

        builder.position_at_end(went_well)
        allowed = builder.add(
            builder.lshr(builder.sub(after_one, first_row), _WORD(1)), _WORD(_FREE_MISSES)
        )
        builder.cbranch(builder.icmp_signed("<=", misses_now, allowed), top, done)
        for phi, values in (
            (row, (first_row, after_vector, after_one)),
            (misses, (_WORD(0), misses, misses_now)),
        ):
            for value, block in zip(values, (start, whole, went_well), strict=True):
                phi.add_incoming(value, block)

        builder.position_at_end(rest)
        builder.ret(self._scalar_rows(control, row, stop))
        builder.position_at_end(done)
        builder.ret(status)

    def _merged(self, *ways: tuple[Any, Any]) -> Any:
        """Emit a word that depends on which block ran before."""
        phi = self._builder.phi(_WORD)
        for value, block in ways:
            phi.add_incoming(value, block)
        return phi


def assembly_of(path: LikelyPath, width: int) -> str:
    """Write the LLVM text of a kernel that makes `width` rows at a time along this path."""
    loop = _Loop(path, width)
    loop.write()
    return str(loop.module)
