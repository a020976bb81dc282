"""What is simulated: sites, terms, chains, named models and profiles."""

from . import models, profiles, states

__all__ = ["models", "profiles", "states"]
