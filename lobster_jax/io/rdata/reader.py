"""A parser for R's serialisation format, which reads items of every kind and the items inside them."""

from collections.abc import Generator
from typing import Any

from ...core.limits import MAX_R_DEPTH
from .cursor import HAS_ATTRIBUTES, HAS_TAG, Cursor
from .items import CHAINS, LISTS, NO_VALUE, NUMBERS, SAVE_LESS, EvenlySpaced, Item, Kind, NumbersAsText

_KINDS = {kind.value: kind for kind in Kind}
_CODE_CELLS_WITH_ATTRIBUTES = {Kind.PAIRLIST_WITH_ATTRIBUTES, Kind.CALL_WITH_ATTRIBUTES}
_CODE_CELLS = {Kind.PAIRLIST, Kind.CALL, *_CODE_CELLS_WITH_ATTRIBUTES}
_VECTORS = {*NUMBERS, Kind.CHARACTER_VECTOR, Kind.COMPLEX_VECTOR, Kind.RAW_VECTOR, Kind.LIST}
_WITHOUT_CONTENT = {
    *NO_VALUE,
    Kind.BASE_ENVIRONMENT,
    Kind.EMPTY_ENVIRONMENT,
    Kind.GLOBAL_ENVIRONMENT,
    Kind.BASE_NAMESPACE,
}
_BYTES_PER_VALUE = {
    Kind.LOGICAL_VECTOR: 4,
    Kind.INTEGER_VECTOR: 4,
    Kind.NUMERIC_VECTOR: 8,
    Kind.COMPLEX_VECTOR: 16,
    Kind.RAW_VECTOR: 1,
    Kind.SPECIAL_FUNCTION: 1,
    Kind.BUILTIN_FUNCTION: 1,
}

# A step yields another step to have a part read, and is sent that part.
_Step = Generator[Any, Any, Any]


def read_item(cursor: Cursor) -> Item:
    """Read the one top-level item that a file holds.

    Unfinished items wait on a list, so that deep nesting does not depend on Python's limit on recursion.
    """
    waiting, part = [_ItemReader(cursor).item()], None
    while waiting:
        try:
            waiting.append(waiting[-1].send(part))
            part = None
        except StopIteration as finished:
            waiting.pop()
            part = finished.value
        if len(waiting) > MAX_R_DEPTH:
            cursor.refuse(f"the nesting is over the limit of {MAX_R_DEPTH:,} levels", SAVE_LESS)
    if cursor.bytes_left:
        cursor.refuse("more bytes follow the end of R's data")
    assert isinstance(part, Item)
    return part


class _ItemReader:
    """A generator for reading each kind of item.

    They share the earlier items to which later ones may refer.
    """

    def __init__(self, cursor: Cursor) -> None:
        self._cursor = cursor
        self._references: list[Item] = []
        self._constants = {kind: Item(kind, cursor.path, 0) for kind in _WITHOUT_CONTENT}

    def item(self) -> _Step:
        start, flags = self._cursor.position, self._cursor.opening()
        kind = _KINDS.get(flags & 0xFF)
        if kind is None:
            self._cursor.refuse(f"an item is of the unknown kind {flags & 0xFF}")
        if kind in _WITHOUT_CONTENT:
            return self._constants[kind]
        if kind == Kind.BACK_REFERENCE:
            slot = flags >> 8 or self._cursor.integer()
            if not 1 <= slot <= len(self._references):
                self._cursor.refuse("an item refers to an earlier one that does not exist")
            return self._references[slot - 1]

        item = Item(kind, self._cursor.path, start)
        if kind in CHAINS:
            return (yield from self._pairlist(item, flags))
        if kind in (Kind.FUNCTION, Kind.UNEVALUATED_PROMISE):
            return (yield from self._function_or_promise(item, flags))
        if kind == Kind.ENVIRONMENT:
            return (yield from self._environment(item))
        if kind == Kind.COMPACT_VECTOR:
            return (yield from self._compact_vector(item))
        if kind == Kind.SYMBOL:
            item.content = self._cursor.string()
            self._references.append(item)
            return item
        if kind in (Kind.NAMESPACE, Kind.PACKAGE, Kind.OUTSIDE_REFERENCE):
            self._cursor.integer()
            self._cursor.strings()
            self._references.append(item)
            return item
        yield from self._plain_content(item)
        if flags & HAS_ATTRIBUTES:
            item.attributes = (yield self.item()).by_tag()
        return item

    def _plain_content(self, item: Item) -> _Step:
        """Reads the content of the kinds whose attributes come last, and only if they are flagged."""
        kind = item.kind
        if size := _BYTES_PER_VALUE.get(kind):
            item.content = self._cursor.take(size * self._cursor.length(size))
        elif kind == Kind.CHARACTER_VECTOR:
            item.content = self._cursor.strings()
        elif kind in LISTS:
            elements = []
            for _ in range(self._cursor.length(4)):
                elements.append((yield self.item()))
            item.content = tuple(elements)
        elif kind == Kind.BYTE_CODE:
            self._cursor.integer()
            yield self._skip_code_block()
        elif kind == Kind.POINTER:
            self._references.append(item)
            yield self.item()
            yield self.item()
        elif kind == Kind.WEAK_REFERENCE:
            self._references.append(item)
        elif kind == Kind.STRING:
            self._cursor.take(max(self._cursor.integer(), 0))
        elif kind != Kind.S4_OBJECT:
            self._cursor.refuse("a piece of byte code is out of place")

    def _pairlist(self, item: Item, flags: int) -> _Step:
        """Read a pairlist, in which each cell holds the next. A loop reads them, so length adds no depth."""
        tags: list[str] = []
        elements: list[Item] = []
        while True:
            if flags & HAS_ATTRIBUTES:
                attributes = (yield self.item()).by_tag()
                if not elements:
                    item.attributes = attributes
            tag = (yield self.item()) if flags & HAS_TAG else None
            tags.append(tag.content if tag is not None and tag.kind == Kind.SYMBOL else "")
            elements.append((yield self.item()))
            if self._cursor.peek() & 0xFF not in CHAINS:
                break
            flags = self._cursor.opening()
        tail = yield self.item()
        if tail.kind != Kind.NULL:
            tags.append("")
            elements.append(tail)
        item.tags, item.content = tuple(tags), tuple(elements)
        return item

    def _function_or_promise(self, item: Item, flags: int) -> _Step:
        if flags & HAS_ATTRIBUTES:
            item.attributes = (yield self.item()).by_tag()
        if flags & HAS_TAG:
            yield self.item()
        value = yield self.item()
        code = yield self.item()
        if item.kind == Kind.FUNCTION:
            return item
        if value.kind != Kind.UNBOUND_VALUE:
            return value
        is_constant = code.kind in _VECTORS or code.kind == Kind.NULL
        return code if is_constant else item

    def _environment(self, item: Item) -> _Step:
        self._references.append(item)
        self._cursor.integer()  # This says whether it is locked.
        yield self.item()  # This is its parent.
        variables = (yield self.item()).by_tag()
        table = yield self.item()
        if table.kind not in (Kind.LIST, Kind.NULL):
            self._cursor.refuse("there should be an environment's table of variables before this")
        for chain in table.content:
            variables.update(chain.by_tag())
        item.tags, item.content = tuple(variables), tuple(variables.values())
        item.attributes = (yield self.item()).by_tag()
        return item

    def _compact_vector(self, item: Item) -> _Step:
        """Read a compact (ALTREP) vector.

        One whose class belongs to a package is kept with no contents, since only that package can read it.
        """
        about = yield self.item()
        state = yield self.item()
        item.attributes = (yield self.item()).by_tag()
        if about.kind != Kind.PAIRLIST or about.content[0].kind != Kind.SYMBOL:
            item.refuse("a compact vector has no class")
        name = about.content[0].content
        parts: tuple[Item, ...] = state.content if state.kind in (Kind.PAIRLIST, Kind.LIST) else ()
        if name in ("compact_intseq", "compact_realseq"):
            length, first, step = _compact_vector_state(state, 3)
            if not (0 <= length <= 2**53 and abs(first) <= 2**53 and first % 1 == 0 and abs(step) == 1):
                item.refuse("a compact sequence is damaged")
            item.kind = Kind.INTEGER_VECTOR if name == "compact_intseq" else Kind.NUMERIC_VECTOR
            item.content = EvenlySpaced(int(length), first, step)
        elif name == "deferred_string":
            if len(parts) != 2:
                item.refuse("a compact vector of text is damaged")
            item.kind = Kind.CHARACTER_VECTOR
            item.content = NumbersAsText(parts[0], _compact_vector_state(parts[1], 1)[0])
        elif name.startswith("wrap_") and parts and parts[0].kind in _VECTORS:
            item.kind, item.content = parts[0].kind, parts[0].content
        return item

    def _skip_code_block(self) -> _Step:
        """Read byte code and discard it. It must be read, since later items refer to symbols inside it."""
        yield self.item()
        for _ in range(self._cursor.length(8)):
            code = self._cursor.opening()
            yield self._skip_code_block() if code == Kind.BYTE_CODE else self._skip_code_node(code)

    def _skip_code_node(self, code: int) -> _Step:
        while code != Kind.REPEATED_CODE:
            if code == Kind.SHARED_CODE:
                self._cursor.integer()
                code = self._cursor.integer()
            if code not in _CODE_CELLS:
                yield self.item()
                return
            if code in _CODE_CELLS_WITH_ATTRIBUTES:
                yield self.item()
            yield self.item()  # This is the tag. The head and the tail follow.
            yield self._skip_code_node(self._cursor.integer())
            code = self._cursor.integer()
        self._cursor.integer()


def _compact_vector_state(item: Item, count: int) -> list[float]:
    """Return the `count` numbers that describe a compact vector."""
    if item.kind not in NUMBERS or isinstance(item.content, EvenlySpaced) or item.numbers().size != count:
        item.refuse("a compact vector is damaged")
    return item.numbers().tolist()
