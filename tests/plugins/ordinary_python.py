"""Ordinary features of Python in a user's class. In each of them, `thing()(1)` is 2 * 21."""

HEAD = """
import abc, contextlib, dataclasses, enum, functools, operator, re, types, typing
"""
FEATURES = {
    "cached_property": """
class thing:
    @functools.cached_property
    def k(self): return 21
    def __call__(self, x): return 2 * self.k * x
""",
    "cache": """
@functools.cache
def k(): return 21
class thing:
    def __call__(self, x): return 2 * k() * x
""",
    "cached method": """
class thing:
    @functools.lru_cache(maxsize=3, typed=True)
    def k(self, x): return 21 if x == 0 else self.k(x - 1)
    def __call__(self, x): return 2 * self.k(x)
""",
    "recursive cache": """
@functools.cache
def k(x): return 21 if x == 0 else k(x - 1)
class thing:
    def __call__(self, x): return 2 * k(x)
""",
    "singledispatchmethod": """
class thing:
    @functools.singledispatchmethod
    def k(self, x): return 0
    @k.register
    def _(self, x: int): return 21
    @k.register
    def _(self, x: str): return 1
    def __call__(self, x): return 2 * self.k(x)
""",
    "singledispatch": """
@functools.singledispatch
def k(x): return 0
k.register(int, lambda x: 21)
class thing:
    def __call__(self, x): return 2 * k(x)
""",
    "partialmethod": """
class thing:
    def times(self, k, x): return 2 * k * x
    __call__ = functools.partialmethod(times, 21)
""",
    "slots": """
class thing:
    __slots__ = ("k", "unset")
    def __init__(self): self.k = 21
    def __call__(self, x): return 2 * self.k * x
""",
    "slotted dataclass": """
@dataclasses.dataclass(frozen=True, slots=True)
class thing:
    k: int = 21
    more: list[int] = dataclasses.field(default_factory=list)
    def __call__(self, x): return 2 * self.k * x
""",
    "enum": """
class Size(enum.Enum):
    LARGE = 21
    @property
    def twice(self): return 2 * self.value
class thing:
    def __call__(self, x): return Size.LARGE.twice * x
""",
    "flag": """
class Size(enum.IntFlag):
    A, B = 1, 2
    BOTH = A | B
class thing:
    def __call__(self, x): return (Size.BOTH - 1) * 21 * x
""",
    "enum with attributes": """
class Size(enum.Enum):
    LARGE = 2, 21
    def __init__(self, a, b): self.area = a * b
class thing:
    def __call__(self, x): return Size.LARGE.area * x
""",
    "enum property": """
class Size(enum.Enum):
    LARGE = 1
    @enum.property
    def k(self): return 21
class thing:
    def __call__(self, x): return 2 * Size.LARGE.k * x
""",
    "descriptor": """
class Constant:
    def __init__(self, value): self.value = value
    def __get__(self, instance, owner): return self.value
    def __set__(self, instance, value): raise AttributeError
class thing:
    k = Constant(21)
    def __call__(self, x): return 2 * self.k * x
""",
    "abstract generic": """
T = typing.TypeVar("T")
class Base(abc.ABC, typing.Generic[T]):
    @property
    @abc.abstractmethod
    def k(self) -> T: ...
    def __call__(self, x): return 2 * self.k * x
class thing(Base[int]):
    k = property(lambda self: 21)
""",
    "protocol": """
class Base(typing.Protocol):
    def __call__(self, x): ...
class thing(Base):
    def __call__(self, x): return 2 * 21 * x
""",
    "context manager": """
class thing:
    @contextlib.contextmanager
    def k(self): yield 21
    def __call__(self, x):
        with self.k() as k: return 2 * k * x
""",
    "read-only table": """
class thing:
    table = types.MappingProxyType({"k": 21})
    get, pattern = operator.itemgetter("k"), re.compile("k")
    def __call__(self, x): return 2 * self.get(self.table) * x
""",
    "unbound name in a closure": """
def make(scaled):
    if scaled:
        scale = 3
    return lambda self, x: 2 * 21 * (scale if scaled else x)
class thing:
    __call__ = make(False)
""",
}
