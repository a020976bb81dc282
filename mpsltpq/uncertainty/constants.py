"""Every number that was chosen to turn a gap between runs into an uncertainty, or into trust.

Where the order of an error is known, Richardson's factor takes the place of a choice.
`validation/uncertainty.py` and `validation/combinations.py` hold these against exact answers.
"""

# A variable is trusted while its systematic uncertainty is under this share of its signal.
TRUSTED_SHARE = 0.1

# Past this `truncation_error`, over the size of h(n), a run and its convergence runs are all so
# rough that their gaps no longer measure its error. Its values are withheld.
BELIEVED = 0.05

# A variable that a symmetry should hold still has a signal after all, if it stands this many errors
# clear. Noise and an honest uncertainty do not reach so far.
CLEAR = 8

# A gap measures the leading term of the Trotter error, or the part of a ring's error that
# truncation has left. This allows for the rest.
MARGIN = 1.25

# An error is taken to be no larger than this many times a gap that follows no known law.
BOUND = 1.5

# The truncation error of `Ensemble` over its gap from half the bond. That gap holds the errors of
# both runs. A state that is only cooled converges far faster in the bond than one in real time.
# A purification's error goes at worst as the root of what it has lost, so its share can be more.
EVOLVED_SHARE, COOLED_SHARE = 0.7, 0.25

# That holds from a bond of this many times the operators that are protected on one side of a cut.
# Half of it then holds more than twice the states that are reserved for them.
ROOM = 8

# What a density operator discards comes back from the ends of a short chain, to any site, and by
# then its convergence run has discarded it too. So its error stays this many times the largest yet.
LINGERING = 1.4

# For `MPS` that share is this many times the ratio of what the two runs have lost, and no less than
# the least. Early on the gap is nearly all the smaller bond's error. Later both are wrong alike.
LOSS_FACTOR, LEAST_SHARE = 2.0, 0.12

# A correlation length rests on the faintest states of a bond, and so converges more slowly than a
# local value. Its share of a gap is this many times theirs. A short one falls below the cutoff
# before it has reached its last slope, which leaves it uncertain by so many sites.
SLOWER, RESOLVED_LENGTH = 3, 0.005

# The amplitude that `MPS` loses interferes with what it keeps, by this factor on an open chain. A
# loop adds the second over the root of its number of states, as it is cut blind to what wraps.
INTERFERENCE = 0.05, 48

# The run at half the bond has this many times the cutoff. With one cutoff, two runs that it limits
# would agree however wrong.
CUTOFF_FACTOR = 100

# What a fit of long-range couplings lacks is amplified so many times in one run. Its gap is scaled
# down again, and so is all that truncation has put into that.
COUPLING_GAIN = 10.0

# Uneven steps go back and forth in time, and lose up to this many times what even ones do.
UNEVEN_BLUR = 3

# A gap passes through zero where the error does not. So a site also counts its neighbours, with
# these weights, and this share of the time before.
ENVELOPE = (1, 2, 3, 2, 1), 0.7

# No method claims more digits than the first, as a share of the largest value. Matrix products at
# any bond drop amplitudes below about the second, so no gap shows them.
RESOLVED = 1e-12, 5e-8

# Halving the spacing of a spline gains a factor of 16 or more on a smooth curve, and of 4 at a
# kink.
SPLINE_GAIN = 8

# Of what an extrapolation adds, this share is uncertain. Twice the ± then reaches back to the value
# without it, and as far the other way.
CORRECTION_SHARE = 0.5

# Hydrodynamics gives a diffusive current no slower tail than t^(−3/2). What its integral gains then
# shrinks by this factor each time that the window doubles.
SLOWEST_TAIL = 0.5**0.5

# A coefficient that drifts by less than this share may do so from the Trotter steps alone.
NEGLIGIBLE_DRIFT = 1e-3

# A bond lowers a transport coefficient by about the first number over the bond, as a share. A few
# runs can lie level by chance, so the second is left uncertain even after extrapolating.
BIAS_TIMES_BOND, DOUBT_TIMES_BOND = 3, 1
