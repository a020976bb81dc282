"""Updates as single compiled calls. numba is slow to import, so these load only when needed."""

# Loading any of this takes half a second and 100 MB, which a shorter chain may not repay.
LONG_CHAIN = 48
# From this bond on, single precision pays in the update of a pure state.
ROUNDED_BOND = 24
