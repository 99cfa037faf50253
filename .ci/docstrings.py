"""Validate every public docstring with numpydoc's checker. Arguments choose names by prefix."""

import importlib
import inspect
import sys
from collections.abc import Iterator

from numpydoc.validate import validate

import pseudo

# Our summaries begin on the line of the quotes, and need no second paragraph.
NEVER_REQUIRED = {"GL01", "ES01"}
# See Also and Examples are required of functions and constructors, not of a result's methods.
ONLY_OF_MAIN_FUNCTIONS = {"SA01", "EX01"}
# A class that users never construct has no parameters to tell of.
ONLY_OF_CONSTRUCTED_CLASSES = {"PR01"}
CONSTRUCTED_CLASSES = {"pseudo.sklearn.PseudoRegressor"}


def public_names() -> Iterator[tuple[str, set[str]]]:
    """Yield each public function, class, method and property, and the checks it is excused from."""
    modules = [pseudo, importlib.import_module("pseudo.sklearn")]
    modules += [getattr(pseudo, name) for name in ("datasets", "plots", "stata")]
    for module in modules:
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(thing) or path in CONSTRUCTED_CLASSES:
                yield path, set()
            elif inspect.isclass(thing):
                yield path, ONLY_OF_MAIN_FUNCTIONS | ONLY_OF_CONSTRUCTED_CLASSES
            if inspect.isclass(thing):
                yield from members(thing, path)


def members(owner: type, path: str) -> Iterator[tuple[str, set[str]]]:
    """Yield the public methods and properties that a class defines itself."""
    for name, member in vars(owner).items():
        if name.startswith("_"):
            continue
        if isinstance(member, classmethod):
            yield f"{path}.{name}", set()
        elif inspect.isfunction(member) or isinstance(member, property):
            yield f"{path}.{name}", ONLY_OF_MAIN_FUNCTIONS


def main(prefixes: list[str]) -> int:
    faults = [
        f"{path}: {code} {message}"
        for path, excused in public_names()
        if path.startswith(tuple(prefixes) or "")
        for code, message in validate(path)["errors"]
        if code not in NEVER_REQUIRED | excused
    ]
    print(*faults, f"{len(faults)} faults in the public docstrings", sep="\n")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
