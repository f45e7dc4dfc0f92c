"""The allowances, machine rates and sizes that several modules share.

Time is in nominal seconds, as ``problem/meter.py`` counts it. An allowance only decides how much
work is tried. What that work leaves undone shows in the error estimate, so none can make a wrong
answer look good.
"""

DEFAULT_TOLERANCE = 0.03

# Allowances, by orders of magnitude. Where more work lowers an error, `Request.effort` scales them.
GLANCE_SECONDS = 0.01  # For a precaution that every fit takes, and the smallest should not notice.
LOOK_SECONDS = 0.1  # For a check or a search, while nothing suggests that it will find anything.
STEP_SECONDS = 1.0  # For a step whose error falls with its size: a sample, a design, the profiles.
LONG_STEP_SECONDS = 10.0  # For such a step, once the usual size is known to fall short.
# For all methods together, while the answer is outside the tolerance. On two cores a nominal second
# takes up to a real one, so a warning comes within about half a minute.
FIT_SECONDS = 24.0

# Rates, of NumPy on one core. Only their order of magnitude matters.
INTERPOLATION_SECONDS = 5e-11  # One term of a large matrix product.
FLOP_SECONDS = 2e-10  # One term of a smaller product, or of a dense factor with its inverse.
PASS_SECONDS = 3e-9  # One number through one NumPy call.
ELEMENT_SECONDS = 2e-8  # One number through a handful of calls, or a sort.
SPECIAL_SECONDS = 6e-8  # The same with special functions, or an indirect sort.
POINT_SECONDS = 1e-6  # Handling one point in a solver or a sampler, besides its density.
SOLVER_CALL_SECONDS = 1e-4  # The NumPy calls of one step of either, whatever the size of its batch.
CALL_NANOSECONDS = 1200  # One NumPy call of the tape.
FLOPS_PER_NANOSECOND = 12  # A matrix product on the tape.
STRUCTURED_FLOP_SECONDS = 1e-10  # One operation of a block or sparse factorisation.
FACTOR_ENTRY_SECONDS = 1.5e-8  # Gathering and storing one entry of such a factor.
# Saved on each of a fit's few thousand Hessians, this repays loading the compiled kernels.
WORTH_COMPILING_SECONDS = 2e-4
WORTH_COMPILING_COLUMNS = 5000  # So does drawing this many effects.
LANES = 8  # The matrices or vectors that those kernels take at once.

# Sizes, in float64 elements.
KEPT_ELEMENTS = 25_000_000  # Of one sample, or of the Hessians of one design.
TAPE_BATCH_ELEMENTS = 2**20
BATCH_ELEMENTS = 2**19  # Of one batch of a solver's points.
INTERPOLATION_BATCH_ELEMENTS = 2**17
CACHED_ELEMENTS = 2**16  # Half a megabyte, which a core's second-level cache holds.

# Limits. docs/limits.md states those at which a model is refused.
MOST_DENSE_COORDINATES = 3000  # A dense Hessian then takes 72 MB a point.
MOST_HESSIAN_ENTRIES = 10_000_000  # Of a latent block.
MOST_TRACKED_SCALARS = 1000  # Elements of Deterministics that go through the check.
