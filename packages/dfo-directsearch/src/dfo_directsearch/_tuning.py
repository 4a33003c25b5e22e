"""The tuned constants of the default preset, each with its reason.

Counts "per variable" are multiplied by `n + 1`. Lengths are in the variables' sizes, or in their
*spans* where that is said: the widths of their bounds. The paper's parameters, limits on memory and
allowances for rounding are not tuned, and stand where they are used.
"""

# Which phase has its turn

# Up to so many variables interpolation beats differences. Constraints leave fewer directions open.
FEW, FEW_CONSTRAINED = 8, 12
# A phase rests after so many steps per variable without a gain, or so many that promise none.
PATIENCE, IDLE_STEPS = 3, 3
# The most steps per variable in one phase. It bounds the work between polls, as the theorem needs.
LONGEST_SEARCH = 100
# A step is worth taking from this share of `tol`, so that the test for success finds no better one.
WORTHLESS = 0.1
# A gain is clear from this share of the run's gain or of a violation; and from the second share of
# the gap to a rival run, against which it need only show which is better.
CLEAR_GAIN, RIVAL_GAIN = 3e-3, 0.1
# So many ways out of a violation are tried. One traps the run from this share of the largest.
ESCAPES, TRAPPING = 3, 0.1
# A typical violation costs so many typical changes of the objective.
VIOLATION_PRICE = 3.0
# The steps from which a rule judges the recent past.
REMEMBERED_STEPS = 12
# No step is longer.
LONGEST_STEP = 10.0
# Curvatures below this share of the largest count as equally flat.
FLATTEST = 1e-3

# Interpolation

# The first points, and later ones that repair the geometry, lie at these shares of the radius.
FIRST_SPACING, PROBE_SPACING = 0.5, 0.3
# The ratios of actual to predicted decrease below which a step is poor, and above which good.
POOR, GOOD = 0.1, 0.7
# The radius after a poor step, as a share of it: if the models were well informed, and if not.
SHRINK, BLIND_SHRINK = 0.5, 0.9
# A poor step is blamed on the points if the slopes' error is this many times the curvature's.
UNCERTAIN = 2.0
# A step is not worth an evaluation below this share of the resolution.
NULL_STEP = 1e-4
# Spare workers also try these multiples of a step.
OTHER_LENGTHS = (2.5, 0.35)
# Rounds of SQP on the models. One that changes the step by this share is the last, and a step may
# be this multiple of the radius: the models are no more accurate.
MODEL_ROUNDS, SETTLED, STEP_SLACK = 5, 1e-2, 1.2
# No constraint pulls with more than this multiple of the objective's slope.
STRONGEST_PULL = 100.0
# The variance of each Taylor term over that of the one before, for outputs and for residuals.
# Larger values make the models more local.
TAYLOR_GROWTH, RESIDUAL_GROWTH = 0.04, 0.2
# The models of residuals hold this many times as far. Their curvature counts once a step leaves
# the second share of the objective (Fletcher and Xu).
FIT_REACH, LARGE_RESIDUALS = 2.0, 0.8
# A fit uses so many points per variable and per coefficient at most. Beyond the last, it is slow.
MODEL_POINTS, PER_COEFFICIENT, MANY_POINTS = 8, 3, 150
# So many points per variable are remembered, which keeps the time per evaluation flat; and so many
# of an earlier run's are offered to the first fits.
RECENT_POINTS, EARLIER_POINTS = 30, 12
# A value may stand for a failure if it is off by this many times the range of the others. The first
# points probe variables of unknown weight, so the second figure holds there.
WILD, WILD_AT_FIRST = 100.0, 1e10
# In n steps the region's shape moves this share of the way to the Hessian's, which is uncertain.
# Its longest axis is at most the second multiple of its shortest.
SHAPE_RATE, MOST_STRETCH = 0.3, 1e5
# On a grid, variables whose steps are within this factor of the longest come to rest together,
# after so many steps per variable at the least radius.
ALIKE_STEPS, PATIENCE_ON_GRID = 16.0, 0.7

# Differences

# Kinks need a long memory, in steps, and so many without a gain before the Hessians know them.
SECANT_MEMORY, SECANT_PATIENCE = 100, 30
# A guess of a curvature is at least this share of one that makes a step of unit length.
FLATTEST_GUESS = 0.01
# The weight that holds a tridiagonal fit to its diagonal guess, against that of one step.
COUPLING_DOUBT = 1e-3
# A slope may drift this many times as fast as before. It is not measured if its variable could
# still add only the second share of an even part of the last gain.
DRIFT_FACTOR, NEEDLESS_GAIN = 3.0, 1e-3
# At a kink, differences are this share of the last step, and at least this share of the usual ones.
KINK_SPACING = 1e-3
# A step is corrected while that promises this share more: at most so many times, and fewer at a
# kink, which it should cross and not creep onto. One value may rescale the curvature so much.
WORTH_A_VALUE, CORRECTIONS, RESCALING = 0.05, (8, 2), (0.3, 10.0)
# The worst violation costs this share of what the objective can change on the way back.
WAY_BACK = 0.3
# The slopes may be so many times less stationary than usual, since the test for success follows.
LENIENCY = 10.0

# Noise

# So many times, a run looks for noise before its steps have stalled: when the error of a step
# this much shorter than another has not even halved.
NOISE_LOOKS, FAR_SHORTER = 2, 10.0
# A change is no chance from the first multiple of the noise's bound. A jump or a violation is real
# from the second, since the bound may have been measured elsewhere.
CLEAR_OF_NOISE, BEYOND_NOISE = 3.0, 30.0
# Values that differ by less than this share have the same noise, which may be their rounding.
SAME_VALUES = 0.1
# Once noise is found, the radius is at least so many times the distance that it hides.
NOISY_RADIUS = 300.0

# Failures and jumps

# After a failure, a margin inside a constraint is at least this share of the step's effect on it,
# and grows by this factor. From the last share on, the constraint is no longer to blame.
FIRST_MARGIN, MARGIN_GROWTH, LARGEST_MARGIN = 0.02, 4.0, 0.3
# Up to so many planes keep so many steps from refused points. They stand here, between the nearest
# good points (-1) and the nearest refused ones (1).
MOST_PLANES, CAUTIOUS_STEPS, PLANE_PLACE = 4, 20, -0.7
# A constraint says only yes or no once so many points have given the start's value.
YES_NO_EVIDENCE = 3
# A change is suspect if it is this many times steeper than those over steps this much longer.
JUMP_STEEPER, JUMP_LONGER = 6.0, 4
# It is a jump if, in so many halvings, one half always has at most this share of the other's.
JUMP_CHECKS, LESSER_HALF = 4, 0.2
# On a rough problem, interpolation hands over to long steps at this share of the poll's step, and
# goes on from their gain with the second radius. The poll is shortened to the last share.
HANDOVER, RADIUS_AFTER_LONG_STEP, ROUGH_POLL = 0.03, 0.15, 0.25
# Long steps end after so many turns in vain; and the run, once so many evaluations per variable
# have added less than this share to its gain.
TURNS_IN_VAIN, ROUGH_PATIENCE, ROUGH_GAIN = 3, 20, 1e-4

# Long steps

# Bounds that are more than so many sizes apart are nominal. An open variable spans a few sizes.
WIDEST_SPAN, OPEN_SPAN = 200.0, 6.0
# In spans: points within these distances are the same, share a minimum, and are near.
GRAIN, SAME_BASIN, NEAR = 1e-3, 0.02, 0.05
# So many places are kept, which bounds the time of a step.
MOST_PLACES = 1000
# With options, Bayesian steps take so many points per variable: first, and after each new leader.
# Local runs have the last tolerance until the winner is known.
FIRST_EXPLORATION, EXPLORATION, ROUGH_TOL = 4, 4, 1e-3
# Those steps count the deviations this many times, since a local run will do the polishing.
BOLDNESS = 2.0

# The global search

# In spans: the radius of a run from a new start, and its distance from the earlier ones.
FAR = 0.2
# The best minimum is polished from this radius in spans, to this share of `tol`.
POLISH_RADIUS, POLISH = 3e-3, 1e-3
# So many evaluations per variable are kept for the test for success, this many times more in
# noise, and at most this share of the budget.
TEST_COST, NOISY_TEST, LARGEST_RESERVE = 7, 7, 0.4
# A scan aims beyond its best by this share of its usual heights. Else its steps would creep.
AIM = 0.05
# A turn takes so many points per variable: along the axes, and by Bayesian steps.
SCAN_POINTS, HOPEFUL_POINTS = 20, 6
# The trend is followed for so many points per variable: before the first run, later, and in vain.
FIRST_TREND, LONGEST_TREND, TREND_PATIENCE = 7, 60, 8
# It is given up if this share of them fail, or if they scatter by only this share of their spread.
MOST_FAILED, SMOOTH = 0.3, 0.01
# Its region changes within these factors in a round, and widens after a step of this many radii.
# One that narrows faster settles in a ripple. Workers speed that up by the last factor at most.
NARROWING, WIDENING, TREND_STEP, FASTEST_PACE = (0.75, 0.93), 1.1, 0.8, 3.0
# Its fits reach so many radii, or as far as it takes for so many points per coefficient. Their
# mixed terms are damped, so that few points give a model without them.
TREND_REACH, TREND_POINTS, MIXED_DAMPING = 1.4, 1.7, 0.05
# Objectives above this quantile are trusted less, or they would bend it everywhere.
CUT = 0.7

# The front

# Hypervolume counts up to this multiple of the front's extents, so that its ends can grow.
# Some steps count it up to the second multiple or further.
REFERENCE, FAR_REFERENCE = 1.1, 3.0
# A point widens those extents only if it gains this share of what it loses.
TRADE = 0.005
# The room beyond an objective's least value changes so after a step that tried it, and another.
ROOM_RATES = (0.4, 1.1)
# A gap counts as at least this share as wide as it is long.
END_WIDTH = 0.05
# So many gaps are kept, and so many count in a step. They bound its time, as the rows of a fit do.
MOST_GAPS, NEAR_GAPS, MODEL_ROWS = 2000, 150, 70
# This share of the steps go anywhere, the second share of those without the model, and
# that share of these in all variables.
WIDE_STEPS, BLIND_STEPS = 0.25, 0.35
# The deviations count this many times, and the chance to be feasible to this power.
FRONT_BOLDNESS, FRONT_CAUTION = 0.7, 3.0
# Most rows lie on the limits, so constraints are compressed only beyond this quantile of sizes.
EVEN = 0.9
# A step is the best of so many, after so many generations from so many survivors.
CANDIDATES, GENERATIONS, SURVIVORS = 160, 5, 6
# Local runs begin after so many points per variable, and each kind of step has this least share.
# The shares follow the gains of so many points per variable.
FIRST_FRONT, LEAST_SHARE, FRONT_MEMORY = 12, 0.08, 3
# A local run ends after so many points per variable without a clear gain.
FRONT_PATIENCE = 1.5
# There the other objectives have this weight, and may exceed their levels by this share.
TIE_BREAK, LEVEL_TOL = 1e-3, 1e-3
# The search has stalled after so many turns without a new point.
MOST_IDLE = 50
