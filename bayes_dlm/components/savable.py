"""How a class declares what a file holds of it, and from which format. storage/codec.py knows no class by name."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from bayes_dlm._support.messages import listing
from bayes_dlm.components.immutable import Immutable

_KNOWN: list[type["Savable"]] = []  # the package's classes that declare it themselves; loading builds no other


class Saves:
    """The first format that holds a class, its fields in that format, and each later field with its own format.

    The names and their order are the format: an attribute may be renamed only if they stay.
    """

    def __init__(self, since: int, /, *fields: str, **later: int) -> None:
        self.since = since
        self.formats = dict.fromkeys(fields, since) | later

    def only(self, given: Mapping[str, Any], owner: Any) -> dict[str, Any]:
        """Return the entries in the order of the fields, and refuse to lose any other."""
        if unknown := [name for name in given if name not in self.formats]:
            raise TypeError(f"{owner!r} cannot be saved: the file format has no place for {listing(unknown)}.")
        return {name: given[name] for name in self.formats if name in given}

    def format_of(self, *names: str) -> int:
        """Return the first format that holds the class with these fields."""
        return max([self.since, *(self.formats.get(name, 1) for name in names)])


class Savable(Immutable):
    """By default its fields are attributes, which its constructor takes by name."""

    _saves: ClassVar[Saves]
    _saved_as: ClassVar[str] = ""  # its name in a file, if not that of the class. Any subclass is then saved as it
    _marks: ClassVar[tuple[str, ...]] = ()  # the fields that tell it from another class which is saved as the same

    def __init_subclass__(cls) -> None:
        if "_saves" in vars(cls) and cls.__module__.startswith("bayes_dlm."):
            _KNOWN.append(cls)

    def _saved_fields(self) -> dict[str, Any]:
        """Return what a file holds. A later field is left out if it is None, so that an earlier format will do."""
        formats, since = self._saves.formats, self._saves.since
        return {name: value for name in formats if (value := getattr(self, name)) is not None or formats[name] == since}

    def _first_format(self) -> int:
        """Return the first format that holds it, whatever the values of its fields need."""
        return self._saves.format_of(*self._saved_fields())

    @classmethod
    def _restored(cls, fields: dict[str, Any], g: Any) -> Self:
        """Undo ``_saved_fields``. A file holds no code, so ``g`` is the function that the user gave to ``load``."""
        return cls(**fields)


def is_savable(value: Any) -> bool:
    """Return whether a value is of a class that a file can name."""
    return isinstance(value, Savable) and (type(value) in _KNOWN or bool(value._saved_as))


def saved(value: Savable) -> tuple[str, dict[str, Any]]:
    """Return the name under which a file holds a value, and its fields."""
    return value._saved_as or type(value).__name__, value._saved_fields()


def restored(name: str, fields: dict[str, Any], g: Any) -> Savable:
    """Undo ``saved``."""
    kinds = [kind for kind in _KNOWN if (kind._saved_as or kind.__name__) == name and fields.keys() >= {*kind._marks}]
    if not kinds:
        raise KeyError(name)
    return max(kinds, key=lambda kind: len(kind._marks))._restored(fields, g)


def oldest_format(value: Any) -> int:
    """Return the number of the first format that can hold a value, with all that is in it."""
    if is_savable(value):
        return max(value._first_format(), oldest_format(value._saved_fields()))
    parts = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()
    return max(map(oldest_format, parts), default=1)
