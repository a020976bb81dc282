"""Chains from the models of other libraries."""
