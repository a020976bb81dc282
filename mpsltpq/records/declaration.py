"""What the study file, the command line and `merge` need to know of a study or an analysis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Any, TypeAlias, TypeVar

from ..arrays import Result
from ..checks import shown
from ..errors import InputError

Summary: TypeAlias = Callable[[Result], Iterator[str]]
PlotName: TypeAlias = str | Callable[[Result], str] | None
_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass(frozen=True, kw_only=True)
class Declaration:
    """It stands above the public function as a decorator, and is found by that function's name."""

    main: str  # the variable that a bare `target_error` is for, and that `convergence` compares
    summary: Summary
    plot: PlotName = None  # in `mpsltpq.plot`. Without one, the main variable is drawn
    plan: Callable[..., Any] | None = None  # from a study's `Request` to its `Plan`
    search: Callable[..., Any] | None = None  # to a `Search` of its own, or None for the usual
    converges: bool = False  # whether `convergence` can repeat it. The main variable is over time
    merges: bool = True
    checks_method: bool = False  # it is there to check one, and so does not choose it
    takes_circuits: bool = False
    has_study_file: bool = True

    def __call__(self, function: _Function) -> _Function:
        vars(function)["declaration"] = self
        return function


def declaration_of(function: Any) -> Declaration | None:
    found = getattr(function, "declaration", None)
    return found if isinstance(found, Declaration) else None


def public_function(name: str) -> Any:
    """Only what is asked for is imported. None if there is no such name."""
    package = import_module("..", __package__)
    return getattr(package, name) if name in package.__all__ else None


def all_declared() -> dict[str, Declaration]:
    names = import_module("..", __package__).__all__
    return {name: found for name in names if (found := declaration_of(public_function(name)))}


def declaration_for(result: Result) -> Declaration:
    name = result.attrs["study"]
    if found := declaration_of(public_function(name)):
        return found
    raise InputError(f"This release has no study {shown(name)}. Upgrade mpsltpq.")
