"""Deals a stream's 64-bit words to C callers, through the four functions of NumPy's `bitgen_t`.

Such a function may be called in any thread, with no lock and no GIL, and it cannot raise. One made
by `ctypes` would return junk when Ctrl-C struck it. So these are a little machine code, which
deals from a block and calls Python only for the next block.

The counts `taken` and `filled` only grow, and word number n lies at n % BLOCK. A caller reads word
`taken`, and keeps it only if it is the one to add 1 to that count. A new block first moves `taken`
to `filled` or beyond. So no word is dealt twice, and none that is being replaced is dealt at all.

If Python raises, as a signal's handler may, the code asks it again, and the exception is raised in
the main thread once that is back in Python. If it never stops raising, the process ends with a
message, since there is no word to give.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numpy.typing import NDArray

from buffon_stream.lanes.jit.code_cache import target_machine
from buffon_stream.locks import ForkSafeLock

BLOCK = 1024  # words. Seeded samples depend on it
_TAKEN, _FILLED, _REFILL, _WORDS = range(4)  # places in the state
_MOST_TRIES = 100
_LAST_WORDS = (
    "buffon-stream: compiled code asked for bits that the generator cannot give. "
    "A stretched generator cannot cross a fork: make one in each process"
)
_PYTHON = {
    "PyGILState_Ensure": "i32 ()",
    "PyGILState_Release": "void (i32)",
    "PyObject_CallNoArgs": "i8* (i8*)",
    "PyErr_Fetch": "void (i8**, i8**, i8**)",
    "PyErr_NormalizeException": "void (i8**, i8**, i8**)",
    "PyErr_SetObject": "void (i8*, i8*)",
    "PyObject_Type": "i8* (i8*)",
    "Py_AddPendingCall": "i32 (i32 (i8*)*, i8*)",
    "Py_DecRef": "void (i8*)",
    "Py_FatalError": "void (i8*)",
}
_CODE = f"""
@last_words = private constant [{len(_LAST_WORDS) + 1} x i8] c"{_LAST_WORDS}\\00"

define i64 @next_uint64(i64* %state) {{
  %taken_at = getelementptr i64, i64* %state, i64 {_TAKEN}
  %filled_at = getelementptr i64, i64* %state, i64 {_FILLED}
  %words = getelementptr i64, i64* %state, i64 {_WORDS}
  br label %look
look:
  %taken = load atomic i64, i64* %taken_at seq_cst, align 8
  %filled = load atomic i64, i64* %filled_at seq_cst, align 8
  %is_left = icmp ult i64 %taken, %filled
  br i1 %is_left, label %claim, label %empty
empty:
  call void @refill(i64* %state)
  br label %look
claim:
  %place = urem i64 %taken, {BLOCK}
  %word_at = getelementptr i64, i64* %words, i64 %place
  %word = load atomic i64, i64* %word_at acquire, align 8
  %next = add i64 %taken, 1
  %outcome = cmpxchg i64* %taken_at, i64 %taken, i64 %next seq_cst seq_cst
  %is_ours = extractvalue {{i64, i1}} %outcome, 1
  br i1 %is_ours, label %done, label %look
done:
  ret i64 %word
}}

define i32 @next_uint32(i64* %state) {{
  %word = call i64 @next_uint64(i64* %state)
  %half = trunc i64 %word to i32
  ret i32 %half
}}

define double @next_double(i64* %state) {{
  %word = call i64 @next_uint64(i64* %state)
  %top = lshr i64 %word, 11
  %whole = uitofp i64 %top to double
  %fraction = fdiv double %whole, {2**53}.0
  ret double %fraction
}}

; Replace the block, and count its first words as used. The GIL keeps two calls apart.
define void @put(i64* %state, i64* %block, i64 %used) {{
start:
  %taken_at = getelementptr i64, i64* %state, i64 {_TAKEN}
  %filled_at = getelementptr i64, i64* %state, i64 {_FILLED}
  %words = getelementptr i64, i64* %state, i64 {_WORDS}
  %filled = load atomic i64, i64* %filled_at seq_cst, align 8
  %taken = add i64 %filled, %used
  store atomic i64 %taken, i64* %taken_at seq_cst, align 8
  br label %copy
copy:
  %place = phi i64 [0, %start], [%next, %copy]
  %from = getelementptr i64, i64* %block, i64 %place
  %to = getelementptr i64, i64* %words, i64 %place
  %word = load i64, i64* %from
  store atomic i64 %word, i64* %to release, align 8
  %next = add i64 %place, 1
  %is_last = icmp eq i64 %next, {BLOCK}
  br i1 %is_last, label %done, label %copy
done:
  %end = add i64 %filled, {BLOCK}
  store atomic i64 %end, i64* %filled_at seq_cst, align 8
  ret void
}}

define private void @refill(i64* %state) noinline {{
start:
  %type_at = alloca i8*
  %error_at = alloca i8*
  %trace_at = alloca i8*
  %function_at = getelementptr i64, i64* %state, i64 {_REFILL}
  %address = load i64, i64* %function_at
  %function = inttoptr i64 %address to i8*
  %gil = call i32 @PyGILState_Ensure()
  br label %ask
ask:
  %kept = phi i8* [null, %start], [%error, %failed]
  %tries = phi i32 [0, %start], [%more, %failed]
  %result = call i8* @PyObject_CallNoArgs(i8* %function)
  %has_failed = icmp eq i8* %result, null
  br i1 %has_failed, label %count, label %served
count:
  %more = add i32 %tries, 1
  %is_hopeless = icmp eq i32 %more, {_MOST_TRIES}
  br i1 %is_hopeless, label %stop, label %failed
stop:
  %text = bitcast [{len(_LAST_WORDS) + 1} x i8]* @last_words to i8*
  call void @Py_FatalError(i8* %text)
  unreachable
failed:
  call void @PyErr_Fetch(i8** %type_at, i8** %error_at, i8** %trace_at)
  call void @PyErr_NormalizeException(i8** %type_at, i8** %error_at, i8** %trace_at)
  %type = load i8*, i8** %type_at
  %error = load i8*, i8** %error_at
  %trace = load i8*, i8** %trace_at
  call void @Py_DecRef(i8* %type)
  call void @Py_DecRef(i8* %trace)
  call void @Py_DecRef(i8* %kept)
  br label %ask
served:
  call void @Py_DecRef(i8* %result)
  %is_clean = icmp eq i8* %kept, null
  br i1 %is_clean, label %done, label %defer
defer:
  call i32 @Py_AddPendingCall(i32 (i8*)* @raise_kept, i8* %kept)
  br label %done
done:
  call void @PyGILState_Release(i32 %gil)
  ret void
}}

define private i32 @raise_kept(i8* %error) {{
  %type = call i8* @PyObject_Type(i8* %error)
  call void @PyErr_SetObject(i8* %type, i8* %error)
  call void @Py_DecRef(i8* %type)
  call void @Py_DecRef(i8* %error)
  ret i32 -1
}}
"""
_PUT = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_int64)
_POINTER_IN = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_linking = ForkSafeLock(delays_fork=True)


@cache
def _addresses() -> dict[str, int]:
    """Compile the functions, and give the address of each by its name."""
    machine, lines = target_machine(), [_CODE]
    with _linking:
        for name, signature in _PYTHON.items():
            llvm.add_symbol(name, ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value)
            lines.append("declare " + signature.replace(" ", f" @{name}", 1))
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly("\n".join(lines)), machine)
        engine.finalize_object()
        names = "next_uint64", "next_uint32", "next_double", "put"
        addresses = {name: engine.get_function_address(name) for name in names}
        engine.detach()  # so that the code is never freed
        return addresses


def _refill(put: Callable[[bytes, int], None], take: Callable[[int], bytes]) -> None:
    put(np.frombuffer(take(8 * BLOCK), "<u8").astype(np.uint64).tobytes(), 0)


class WordDealer:
    """The state behind one bit generator's C functions. `take` gives so many of a stream's bytes.

    It fills in the `bitgen_t` in NumPy's capsule, and must live as long as that.
    """

    def __init__(self, capsule: object, take: Callable[[int], bytes]) -> None:
        code = _addresses()
        self._state = np.zeros(_WORDS + BLOCK, np.uint64)
        address = self._state.ctypes.data
        self._put = partial(_PUT(code["put"]), address)
        self._refill = partial(_refill, self._put, take)
        self._state[_REFILL] = id(self._refill)
        fields = (ctypes.c_void_p * 5).from_address(_POINTER_IN(capsule, b"BitGenerator"))
        word = code["next_uint64"]
        fields[:] = [address, word, code["next_uint32"], code["next_double"], word]

    def unread(self) -> NDArray[np.uint64]:
        """Copy the words that were taken from the stream, and are yet to be dealt."""
        state = np.frombuffer(bytes(self._state.data), np.uint64)  # with the GIL, so not in a `put`
        return state[len(state) - int(state[_FILLED] - state[_TAKEN]) :]

    def replace_unread(self, words: Any) -> None:
        """Drop the unread words, and deal these next. They are a block at most."""
        block, used = np.zeros(BLOCK, np.uint64), BLOCK - len(words)
        block[used:] = words
        self._put(block.tobytes(), used)
