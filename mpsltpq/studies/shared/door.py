"""From a function that checks its input and makes a `Plan`, to the study that users call."""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, ParamSpec

from ...arrays import Result
from ...checks import TEMPERATURE_FOR, shown, suggestion, with_betas
from ...errors import InputError
from ...model.circuit import Circuit
from ...records.declaration import Declaration, PlotName, Summary
from ...running.plan import Plan
from ...running.sampling import DEFAULTS, Options
from ...running.search import Search, checked_search

_Arguments = ParamSpec("_Arguments")


def study(
    *,
    main: str,
    summary: Summary,
    plot: PlotName = None,
    search: Callable[[Callable[..., Plan], dict[str, Any]], Search] | None = None,
    **traits: bool,
) -> Callable[[Callable[_Arguments, Plan]], Callable[_Arguments, Result]]:
    """Declare a study, with the fields of a `Declaration`.

    Its function takes a chain first, and `**options: Unpack[Options]` last. One that has a
    `search` of its own always goes through that, as others do through `checked_search`.
    """

    def declare(function: Callable[_Arguments, Plan]) -> Callable[_Arguments, Result]:
        signature = _with_options(inspect.signature(function))

        def remake(given: dict[str, Any], **changes: Any) -> Plan:
            given = given | changes
            return function(**given).declared(function.__name__, main, partial(remake, given))  # type: ignore[call-arg]

        def plan(*arguments: Any, **keywords: Any) -> Plan | Search:
            for key in keywords:
                if key not in signature.parameters:
                    advice = suggestion(key, signature.parameters)
                    raise InputError(f"This study has no keyword {shown(key)}. {advice}")
            named = with_betas(signature.bind_partial(*arguments, **keywords).arguments)
            (bound := signature.bind(**named)).apply_defaults()
            given = with_betas(bound.arguments)
            if isinstance(given["chain"], Circuit) and not traits.get("takes_circuits"):
                raise InputError(
                    f"{function.__name__} needs an energy, which a Circuit lacks. Give a Chain."
                )
            if search or given["accuracy"] is not None:
                return (search or checked_search)(partial(remake, given), given)
            if given["time_limit"] is not None:
                raise InputError("time_limit is the cap for accuracy. Give that too, or neither.")
            return remake(given)

        @wraps(function)
        def run(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> Result:
            (planned := plan(*arguments, **keywords)).announce()
            return planned.run()

        vars(run)["__signature__"] = signature
        run.__doc__ = _with_options_described(inspect.getdoc(function) or "", signature)
        return Declaration(main=main, summary=summary, plot=plot, plan=plan, **traits)(run)

    return declare


def _with_options(own: inspect.Signature) -> inspect.Signature:
    """Each option by its name, so that `help` shows it and a notebook completes it."""
    *named, rest = own.parameters.values()
    shared = [
        rest.replace(
            name=name, kind=rest.KEYWORD_ONLY, default=DEFAULTS[name], annotation=a.__forward_arg__
        )
        for name, a in Options.__annotations__.items()
    ]
    shared = [
        rest.replace(name=name, kind=rest.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in _temperatures(own).items()
    ] + shared
    return own.replace(parameters=[*named, *shared], return_annotation="xr.Dataset")


def _temperatures(own: inspect.Signature) -> dict[str, str]:
    """The keywords that stand in for its βs, with their types."""
    names = (name for beta, name in TEMPERATURE_FOR.items() if beta in own.parameters)
    return {name: "Grid" if name.endswith("s") else "Profile" for name in names}


def _with_options_described(own: str, signature: inspect.Signature) -> str:
    _, _, shared = (inspect.getdoc(Options) or "").partition("\n\n")
    heading, _, rest = shared.partition("\n")
    in_place = [
        f"    {name} (ArrayLike): Its inverse takes the place of `{beta}`. It may be infinite."
        for beta, name in TEMPERATURE_FOR.items()
        if beta in signature.parameters
    ]
    shared = "\n".join([heading, *in_place, rest])
    before, heading, after = own.partition("Returns:")
    return f"{before.rstrip()}\n\n{shared}\n\n{heading}{after}"
