"""From the arguments of a study's public function to the strategy that the loop runs."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from ...checks import TEMPERATURE_FOR, shown, suggestion, with_betas
from ...errors import InputError
from ...model.circuit import Circuit
from ...records.declaration import Declaration
from ...running.loop import Strategy
from ...running.plan import planned
from ...running.request import Request
from ...running.search import checked_search, is_plain
from .inputs import with_files_read

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = """\
    method (Method): It is used as given. By default the study takes whichever reaches `accuracy`
        soonest.
    samples (int): The number of random states, 8 by default. Without a `method`, this asks for
        the lTPQ states of `MPS()`, as `shard` and `target_error` do.
    seed (int): By default a fresh one is drawn, and stored in the result.
    weights (str): "local", the default, weighs each site by the part of a sample's norm that
        arose near it, which keeps long, cold chains quiet. "global" is the paper's estimator.
        They differ only for `MPS` on more than 24 sites.
    workers (int): The number of cores to use. By default, all.
    progress (bool): Show a progress bar. By default, only in a terminal or a notebook.
    checkpoint (str | Checkpoint): A folder to save the work in. The same call goes on from it,
        and a call with more samples computes only the new ones.
    executor (Executor): A `concurrent.futures.Executor`, or a Dask client, to run the samples
        on. `workers` is then the most that it is given at once.
    shard (str | tuple): "K/N" or (K, N) runs the Kth of N parts of the samples, for `merge`.
    target_error (float | dict): Add to `samples` until the largest sampling error of the main
        variable at a trusted time is this small. A mapping names other variables.
    max_samples (int): The cap for `target_error`, 1,000 by default.
    accuracy (float): Choose the bond, the step and the samples, and the method if none is
        given, until the uncertainty of the main variables is this share of their signal.
        It is 0.01 for a call that names neither a method nor samples.
    time_limit (float): The seconds that this may take: by default 600, or 3,600 if `accuracy`
        is given.
"""


def study(declaration: Declaration) -> Callable[[_Function], _Function]:
    """Declare a study, and describe the keywords that all studies share in its docstring."""

    def declare(function: _Function) -> _Function:
        temperatures = "".join(
            f"    {name} (ArrayLike): Its inverse is taken as `{beta}`. It may be infinite.\n"
            for beta, name in TEMPERATURE_FOR.items()
            if beta in inspect.signature(function).parameters
        )
        before, heading, after = (inspect.getdoc(function) or "").partition("Returns:")
        function.__doc__ = f"{before}Keyword Args:\n{temperatures}{_OPTIONS}\n{heading}{after}"
        return declaration(function)

    return declare


def required_arguments(function: Callable[..., Any]) -> list[str]:
    """Those that may be given by place. They default to None so that `beta` can be left out."""
    parameters = inspect.signature(function).parameters
    return [name for name, each in parameters.items() if each.kind is not each.KEYWORD_ONLY]


def request_for(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Request:
    """That of this call of a study."""
    signature = inspect.signature(function)
    for key in keywords:
        if key not in signature.parameters:
            advice = suggestion(key, signature.parameters)
            raise InputError(f"This study has no keyword {shown(key)}. {advice}")
    bound = signature.bind(*arguments, **keywords)
    bound.apply_defaults()

    request = Request(function, with_betas(with_files_read(bound.arguments)))
    for name in required_arguments(function):
        if request[name] is None:
            other = f", or {TEMPERATURE_FOR[name]}" if name in TEMPERATURE_FOR else ""
            raise InputError(f"{request.study} needs {name}{other}.")
    if isinstance(request["chain"], Circuit) and not request.declaration.takes_circuits:
        raise InputError(f"{request.study} needs an energy, which a Circuit lacks. Give a Chain.")
    return request


def strategy_for(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Strategy:
    """One run, unless the study chooses its own settings."""
    request = request_for(function, **arguments)
    if request.declaration.search and (own := request.declaration.search(request)):
        return own
    if request["accuracy"] is not None or is_plain(request):
        return checked_search(request)
    if request["time_limit"] is not None:
        raise InputError("time_limit is the cap for accuracy. Give that too, or neither.")
    return planned(request)
