"""Writing scalar arithmetic as machine code, with the zeros and ones of a pattern folded away."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba import config

DOUBLE = ir.DoubleType()
INTEGER = ir.IntType(64)
Value = Any  # a Python number, known now, or an LLVM value


class Routine:
    """A C function under construction. Its arguments are a count, then pointers to doubles."""

    def __init__(self, name: str, pointers: int) -> None:
        self.module = ir.Module(name)
        kind = ir.FunctionType(ir.VoidType(), [INTEGER, *[DOUBLE.as_pointer()] * pointers])
        self.function = ir.Function(self.module, kind, name)
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.count, *self.pointers = self.function.args

    def row(self, pointer: Value, index: Value, width: int) -> Value:
        """Return the pointer to a row of a matrix."""
        return self.builder.gep(pointer, [self.builder.mul(index, INTEGER(width))])

    def load(self, pointer: Value, offset: int = 0) -> Value:
        """Read a number."""
        return self.builder.load(self.builder.gep(pointer, [INTEGER(offset)]))

    def store(self, value: Value, pointer: Value, offset: int = 0) -> None:
        """Write a number."""
        self.builder.store(_double(value), self.builder.gep(pointer, [INTEGER(offset)]))

    def dot(self, left: Iterable[Value], right: Iterable[Value], start: Value = 0) -> Value:
        """Return start + Σ left right. A long sum runs as two, so that one need not wait for the other."""
        pairs = [(a, b) if isinstance(a, int | float) else (b, a) for a, b in zip(left, right, strict=True)]
        pairs = [(a, b) for a, b in pairs if not _is(a, 0) and not _is(b, 0)]
        if len(pairs) > 5:
            first, second = ([[pair[k] for pair in half] for k in (0, 1)] for half in (pairs[::2], pairs[1::2]))
            return self._add(self.dot(first[0], first[1], start), 1, self.dot(second[0], second[1]))
        for a, b in pairs:
            start = self._add(start, a, b)
        return start

    def _add(self, total: Value, a: Value, b: Value) -> Value:
        if _is(a, -1) and not _is(total, 0):
            return self.builder.fsub(_double(total), _double(b), flags=["contract"])
        term = b if _is(a, 1) else self.builder.fmul(_double(a), _double(b), flags=["contract"])
        return term if _is(total, 0) else self.builder.fadd(_double(total), _double(term), flags=["contract"])

    def unless_nan(self, test: Value, value: Value) -> Value:
        """Return the value, or zero if ``test`` is NaN."""
        return self.builder.select(self.builder.fcmp_ordered("==", test, test), value, DOUBLE(0.0))

    def repeat(self, start: list[Value], body: Callable[[Value, list[Value]], list[Value]]) -> list[Value]:
        """Carry values through ``body(step, values)`` for each step up to the count, which is at least 1."""
        builder = self.builder
        before = self.builder.block
        inside = self.function.append_basic_block()
        builder.branch(inside)
        builder.position_at_end(inside)
        step = builder.phi(INTEGER)
        carried = [builder.phi(DOUBLE) for _ in start]
        moved = body(step, carried)
        following = builder.add(step, INTEGER(1))
        for node, first, later in zip([step, *carried], [INTEGER(0), *start], [following, *moved], strict=True):
            node.add_incoming(_double(first), before)
            node.add_incoming(_double(later), inside)
        after = self.function.append_basic_block()
        builder.cbranch(builder.icmp_signed("<", following, self.count), inside, after)
        builder.position_at_end(after)
        return moved

    def compile(self) -> int:
        """Return the function's address. The linker symbol ``<name>_address`` is a function that returns it too."""
        self.builder.ret_void()
        locator = ir.Function(self.module, ir.FunctionType(INTEGER, []), f"{self.function.name}_address")
        builder = ir.IRBuilder(locator.append_basic_block())
        builder.ret(builder.ptrtoint(self.function, INTEGER))
        _machine().add_module(binding.parse_assembly(str(self.module)))
        _machine().finalize_object()
        binding.add_symbol(locator.name, _machine().get_function_address(locator.name))
        return _machine().get_function_address(self.function.name)


def _is(value: Value, number: int) -> bool:
    return isinstance(value, int | float) and value == number


def _double(value: Value) -> Value:
    return DOUBLE(float(value)) if isinstance(value, int | float) else value


def _host_features() -> str:
    """Return the features of this processor, less those that NUMBA_ENABLE_AVX=0 rules out."""
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot tell on this system
        return ""
    if not config.ENABLE_AVX:
        features.update({name: False for name in features if name.startswith("avx")})
    return features.flatten()


@cache
def _machine() -> Any:
    """Return a compiler for the processor that numba compiles for, which the user can choose."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    name = binding.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME
    features = _host_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(name, features, opt=2, jit=True)
    return binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
