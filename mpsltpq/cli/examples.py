"""The study files that come with the package."""

from importlib.resources import files

from ..checks import one_of


def example(name: str | None) -> str:
    """The text of one example, or without a name a list of them all with their first lines."""
    entries = sorted((files("mpsltpq") / "examples").iterdir(), key=lambda entry: entry.name)
    texts = {
        entry.name.removesuffix(".toml"): entry.read_text(encoding="utf-8")
        for entry in entries
        if entry.name.endswith(".toml")
    }
    if name is not None:
        return texts[one_of("The example", name.lower().removesuffix(".toml"), texts)].rstrip()
    return "\n".join(
        f"{name:20}{text.splitlines()[0].lstrip('# ')}" for name, text in texts.items()
    )
