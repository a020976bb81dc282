"""What is simulated: sites, terms, chains, named models and profiles."""

from . import models, profiles

__all__ = ["models", "profiles"]
