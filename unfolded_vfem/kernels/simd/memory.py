"""Tensors' memory, and a kernel's own arrays of vectors. No index is checked."""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir

from .lanes import Kind, Lanes, Scalar, concatenated, shuffle
from .trace import I32, I64, Emitter, Index, Int, Mask, Symbol, as_int, call, index_value, when

BYTES = ir.IntType(8).as_pointer()


class Pointer(Symbol):
    """To the elements of a tensor."""

    def __init__(self, value: Any, element: Any) -> None:
        super().__init__(Emitter.code.bitcast(value, element.as_pointer()))
        self.element = element

    def like(self, value: Any) -> "Pointer":
        return Pointer(value, self.element)

    @property
    def kind(self) -> Kind:
        return Kind(isinstance(self.element, ir.DoubleType))

    def __add__(self, offset: Index) -> "Pointer":
        return self.like(Emitter.code.gep(self.value, [index_value(offset)]))

    def __getitem__(self, offset: Index) -> Any:
        """An Int, read as unsigned, or a Scalar."""
        item = Emitter.code.load((self + offset).value)
        is_whole = isinstance(self.element, ir.IntType)
        return Int(Emitter.code.zext(item, I64)) if is_whole else Scalar(item)

    def __setitem__(self, offset: Index, item: Any) -> None:
        code = Emitter.code
        if isinstance(self.element, ir.IntType):
            stored = code.trunc(index_value(item), self.element)
        else:
            stored = code.extract_element(Kind(self.kind.is_double, 1)(item).value, I64(0))
        code.store(stored, (self + offset).value)

    def prefetch(self, offset: Index, count: int) -> None:
        """Ask for these elements to be cached. They may lie outside the tensor."""
        size = getattr(self.element, "width", 64 if self.kind.is_double else 32)
        for item in range(0, count, 512 // size):
            address = Emitter.code.bitcast((self + offset + item).value, BYTES)
            call("llvm.prefetch.p0", ir.VoidType(), address, I32(0), I32(3), I32(1))

    def _vector(self, offset: Index, count: int) -> Any:
        target = ir.VectorType(self.element, count).as_pointer()
        return Emitter.code.bitcast((self + offset).value, target)

    def counts_up(self, offset: Index, count: int) -> Mask:
        """Whether each of these whole numbers is one more than the one before."""
        code = Emitter.code
        numbers = code.load(self._vector(offset, count), align=1)
        first = shuffle(numbers, numbers, [0] * count)
        expected = code.add(first, numbers.type(list(range(count))))
        return ~Mask(code.icmp_unsigned("!=", numbers, expected)).any()

    def load(self, offset: Index, width: int = 16) -> Lanes:
        kind = Kind(self.kind.is_double, width)
        return Lanes(Emitter.code.load(self._vector(offset, width), align=1), kind)

    def store(self, offset: Index, vector: Lanes) -> None:
        stored = Kind(self.kind.is_double, vector.kind.width)(vector)
        Emitter.code.store(stored.value, self._vector(offset, vector.kind.width), align=1)

    def load_flags(self, offset: Index, width: int) -> Mask:
        """Of a tensor of bool."""
        stored = Emitter.code.load(self._vector(offset, width), align=1)
        return Mask(Emitter.code.icmp_unsigned("!=", stored, stored.type([0] * width)))

    def store_flags(self, offset: Index, flags: Mask) -> None:
        width = flags.value.type.count
        stored = Emitter.code.zext(flags.value, ir.VectorType(self.element, width))
        Emitter.code.store(stored, self._vector(offset, width), align=1)

    def load_interlaced(self, offset: Index, group: int) -> list[Lanes]:
        """`group` vectors, whose elements take turns in memory."""
        width = self.kind.width
        whole = self.load(offset, width * group).value
        picks = [list(range(item, width * group, group)) for item in range(group)]
        return [Lanes(shuffle(whole, whole, own), self.kind) for own in picks]

    def store_interlaced(self, offset: Index, vectors: list[Lanes]) -> None:
        group = len(vectors)
        width = self.kind.width
        whole = concatenated([self.kind(vector).value for vector in vectors])
        picks = [item * width + lane for lane in range(width) for item in range(group)]
        wide = Kind(self.kind.is_double, width * group)
        self.store(offset, Lanes(shuffle(whole, whole, picks), wide))


class Places(Symbol):
    """For each lane, which of an array's vectors it reads or writes."""

    @classmethod
    def of(cls, indices: Lanes) -> "Places":
        """From floats that are whole numbers."""
        whole = ir.VectorType(I32, indices.kind.width)
        return cls.of_integers(Emitter.code.fptosi(indices.value, whole))

    @classmethod
    def of_integers(cls, indices: Any) -> "Places":
        """From an LLVM vector of 32-bit integers."""
        code = Emitter.code
        width = indices.type.count
        starts = code.mul(indices, indices.type([width] * width))
        return cls(code.add(starts, indices.type(list(range(width)))))

    def offset(self, lane: int) -> Int:
        """Of that lane's element, among the array's scalars."""
        return Int(Emitter.code.zext(Emitter.code.extract_element(self.value, I32(lane)), I64))


class Vectors:
    """An array of vectors. `array + n` starts n vectors later."""

    def __init__(self, address: Any, kind: Kind) -> None:
        self.address = Emitter.code.bitcast(address, kind.type.as_pointer())
        self.kind = kind

    def __add__(self, offset: Index) -> "Vectors":
        return Vectors(Emitter.code.gep(self.address, [index_value(offset)]), self.kind)

    def __getitem__(self, index: Index) -> Lanes:
        return Lanes(Emitter.code.load((self + index).address, align=4), self.kind)

    def __setitem__(self, index: Index, value: Any) -> None:
        Emitter.code.store(self.kind(value).value, (self + index).address, align=4)

    def choose(self, condition: Mask, other: "Vectors") -> "Vectors":
        """This array if the condition holds, or else the other."""
        return Vectors(Emitter.code.select(condition.value, self.address, other.address), self.kind)

    @property
    def scalars(self) -> Pointer:
        return Pointer(self.address, self.kind.scalar)

    def gather(self, places: Places) -> Lanes:
        vector = self.kind.type(ir.Undefined)
        for lane in range(self.kind.width):
            item = self.scalars[places.offset(lane)]
            vector = Emitter.code.insert_element(vector, item.value, I32(lane))
        return Lanes(vector, self.kind)

    def scatter(self, places: Places, vector: Lanes) -> None:
        stored = self.kind(vector).value
        for lane in range(self.kind.width):
            address = self.scalars + places.offset(lane)
            Emitter.code.store(Emitter.code.extract_element(stored, I32(lane)), address.value)

    def add_at(self, places: Places, vector: Lanes) -> None:
        self.scatter(places, self.gather(places) + vector)

    def fill(self, indices: Iterable[Index], value: Any) -> None:
        for index in indices:
            self[index] = value


def local(count: int, kind: Kind) -> Vectors:
    """On the stack. If every index is known at compile time, it becomes registers."""
    slot = Emitter.entry.alloca(ir.ArrayType(kind.type, max(1, count)))
    slot.align = 64
    return Vectors(slot, kind)


class Arena:
    """A kernel's working memory. If it is too small, the kernel only returns how much it needs."""

    def __init__(self, address: Int, size: Int) -> None:
        self.address = Pointer(Emitter.code.inttoptr(address.value, BYTES), ir.IntType(8))
        self.size = size
        self.used = as_int(0)


def scratch(count: Index, kind: Kind) -> Vectors:
    """Uninitialised working memory. Ask for all of it before `allocated()`."""
    arena = Emitter.arena
    start = arena.address + arena.used
    size = count * (kind.width * (8 if kind.is_double else 4))
    arena.used = (arena.used + size + 63) // 64 * 64
    return Vectors(start.value, kind)


def scratch_integers(count: Index) -> Pointer:
    return Pointer(scratch(count, Kind(True, 1)).address, I64)


def allocated() -> None:
    arena = Emitter.arena
    with when(arena.used > arena.size):
        Emitter.code.ret(arena.used.value)


def array(count: Index, kind: Kind, *, in_registers: bool) -> Vectors:
    return local(count, kind) if in_registers else scratch(count, kind)
