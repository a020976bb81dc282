"""Every automatic choice, with the threshold that decides it. Nothing below this package chooses.

Each is made once, before any work, and is recorded in the `RunSpec`. Where a request goes on from
saved work, the choices of that work stand.
"""
