"""A progress bar that shows in a terminal and a notebook, and stays out of logs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..errors import held_warnings, is_interactive
from ..tensor.threads import is_confined

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"


@contextmanager
def progress_bar(title: str, total: int, show: bool | None) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar. With `show=None`, show it if someone is watching."""
    if not is_watched(show):
        yield lambda count: None
        return
    with held_warnings():  # a notebook without widgets gets the text bar, which needs no comment
        from tqdm.auto import tqdm
    with tqdm(total=total, desc=title, bar_format=_FORMAT, smoothing=0) as bar:
        yield bar.update


def is_watched(show: bool | None) -> bool:
    if show is not None:
        return show
    if is_confined():  # the scan that it is part of has the one bar
        return False
    return is_interactive()
