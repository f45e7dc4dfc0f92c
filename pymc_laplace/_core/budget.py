"""Every time budget, machine rate, memory cap and size limit.

Time is in nominal seconds: counted from the graph and the rates below, and never read from a clock,
so that a seed fixes the result on any machine. A budget only decides how much work is tried. What
that work leaves undone shows in the error estimate, so no budget can make a wrong answer look good.
"""

from __future__ import annotations

# Time budgets that grow with `budget_scale`, and so with a tighter tolerance. They are sized so
# that a corpus model takes about a second in all (`make bench`).

DEFAULT_TOLERANCE = 0.03
PROFILES_SECONDS = 1.5  # The profiles of all coordinates of a fit.
CHECK_SECONDS = 0.1  # The importance check.
DIRECT_REPAIR_SECONDS = 0.5  # Adaptive importance sampling.
NESTED_REPAIR_SECONDS = 0.6  # Reweighting a nested sample by the joint density.
DESIGN_SECONDS = 1.0  # Inner solves at the nodes of a design.
EXPLORATION_SECONDS = 8.0  # Inner solves along an outer density that no copula follows.
CORRECTION_SECONDS = 0.08  # Shun and McCullagh's term at the nodes of a design.
QUADRATURE_SECONDS = 20.0  # A whole design whose inner step is quadrature.
FRESH_SOLVE_SECONDS = 0.1  # Inner solves for the draws at which interpolation is poorest.
OUTER_SAMPLE_SECONDS = 0.8  # Inner solves behind a latent marginal, or a nested evidence.
LATENT_LINES_SECONDS = 1.5  # The line integrals of one latent marginal.
DEEP_PROFILE_SECONDS = 20.0  # One profile for "auto". A named method takes what it needs.
LEVEL_SAMPLING_SECONDS = 0.6  # The check of one profile.
JOINT_DENSITY_SECONDS = 0.8  # The grid of a joint marginal.
PREDICTIVE_SECONDS = 0.3  # The check of a predictive density.
CHAINS_SECONDS = 5.0  # Markov chains.
EARLY_CHAINS_SECONDS = 15.0  # The same, when they go before a nested fit that would cost more.
DRIFT_SECONDS = 0.1  # The drift check.
# A check or a repair may take this many times its budget when the verdict hangs on it.
URGENCY = 10


def budget_scale(tolerance: float) -> float:
    """Monte Carlo needs four times the work for half the error. Bounded, so that a fit ends."""
    return min(max((DEFAULT_TOLERANCE / tolerance) ** 2, 0.5), 64.0)


# Time budgets that the tolerance leaves alone, because more of this work lowers no error.

SUPPORT_SECONDS = 0.2  # Testing every draw against the support, when no check has doubted it.
EXPANSION_SECONDS = 0.02  # The Hessians of the second-order expansion.
RESTART_SECONDS = 0.15  # Restarts in search of further modes.
CHEAP_HESSIAN_SECONDS = 0.01  # Below this a Hessian, a failed search restarts from several points.
FINE_PROFILE_SECONDS = 0.5  # A deep profile takes short steps if they cost no more.
SERIES_TRIAL_SECONDS = 0.005  # A first look at the inner series, to choose the inner step.
CHEAP_RULE_SECONDS = 5e-4  # Below this an outer point, quadrature always takes its finest rule.
EXACT_EVIDENCE_SECONDS = 5.0  # Shun and McCullagh's term, when it is asked for by name.
CHEAP_EVIDENCE_SECONDS = 0.5  # The same for "auto".

# Machine rates, of NumPy on one core. Only their order of magnitude matters.

CALL_NANOSECONDS = 1200  # One NumPy call of the tape, whatever its size.
FLOPS_PER_NANOSECOND = 12  # A matrix product.
THREADED_NANOSECONDS = 3e6  # Below this much work, starting threads costs more than it saves.
SUMMARY_NANOSECONDS = 20  # Sorting and binning one value of a sample.
KERNEL_NANOSECONDS = 4  # One entry of an interpolation basis.

POINT_SECONDS = 1e-6  # Handling one point in a solver or a sampler, besides its density.
BINNING_SECONDS = 3e-8  # Reporting and binning one scalar at one point.
REWEIGHTING_SECONDS = 8e-8  # The same with the sort that a weighted marginal needs.
DENSE_FACTOR_SECONDS = 3e-10  # Times dim³: a Cholesky factor and its inverse.
DENSE_PROJECTION_SECONDS = 3e-8  # Times dim²: projecting a Hessian on a level set.
MIXTURE_SECONDS = 2e-9  # Times dim²: drawing from a Student-t mixture, with the density.
WHITENING_SECONDS = 2e-10  # Times dim²: one product with a dense root.
THIRD_DERIVATIVE_SECONDS = 1e-8  # Times dim²: whitening a pair of probes of ε₀.
LEVEL_DRAW_SECONDS = 3e-7  # Placing one draw on a level set.
TILTED_DRAW_SECONDS = 2e-7  # Placing one draw about a tilted mode.
STRUCTURED_FLOP_SECONDS = 1e-10  # One operation of a block or sparse factorisation.
FACTOR_ENTRY_SECONDS = 1.5e-8  # Gathering and storing one entry of such a factor.
ROOT_ENTRY_SECONDS = 2e-9  # One of its entries in a product with a vector.
COPY_SECONDS = 5e-9  # Moving one number between layouts.
INTERPOLATION_SECONDS = 5e-11  # One term of an interpolated value.
NODE_SECONDS = 2e-8  # The distance from a draw to one node of a design.
DRIFT_SCALAR_SECONDS = 2e-7  # Reporting one scalar twice, and regressing its move.
LEAPFROG_SECONDS = 1e-8  # Times dim: one chain's step, besides its gradient.
LEAPFROG_CALL_SECONDS = 6e-5  # The NumPy calls of one step of all the chains.
METRIC_SECONDS = 6e-10  # Times dim³: the three eigendecompositions behind the chains' metric.
MAP_SECONDS = 3e-4  # The calls that build one batch of latent maps.
DEAR_GRADIENT_SECONDS = 1e-4  # Above this a gradient, there are fewer chains.
# Gradients that chains take to answer, and a nested fit's equal of them for each entry of its outer
# Hessian. Both are typical of the models in benchmarks/hard.py.
TYPICAL_CHAIN_GRADIENTS, GRADIENTS_PER_OUTER_ENTRY = 250_000, 600
# Inner solves behind an awkward outer density: its nodes, and one for each draw.
AWKWARD_SOLVES = 5000
PATIENT_SECONDS = 3.0  # No quicker method is looked for, to save less than this.
# Per latent coordinate: a probe of ε₀, a point on a line, a quadrature node, and a skewed draw.
LATENT_PROBE_SECONDS = 1e-8
LATENT_LINE_SECONDS = 2e-8
LATENT_NODE_SECONDS = 5e-8
LATENT_DRAW_SECONDS = 6e-8

# Memory caps, in float64 elements. The tolerance scales none of them.

SAMPLE_ELEMENTS = 25_000_000  # A sample's points, times its coordinates and scalars.
DESIGN_ELEMENTS = 30_000_000  # The Hessians that a design keeps.
OUTER_SAMPLE_ELEMENTS = 20_000_000  # Those that an outer sample keeps.
THIRD_DERIVATIVE_ELEMENTS = 10_000_000  # The third derivatives behind a direct evidence.
# One batch of each kind of work. Smaller where the work would otherwise leave the cache.
NEWTON_BATCH_ELEMENTS = 1_000_000
TAPE_BATCH_ELEMENTS = 2**20
CORRECTION_BATCH_ELEMENTS = 500_000
QUADRATURE_BATCH_ELEMENTS = 400_000
SUMMARY_BATCH_ELEMENTS = 2**18
LINE_BATCH_ELEMENTS = 200_000
INTERPOLATION_BATCH_ELEMENTS = 2**17
CACHED_ELEMENTS = 2**16  # Half a megabyte, which a core's second-level cache holds.
MOST_THREADS = 8  # Beyond this, chunks wait for the interpreter lock and for memory.

# Size limits. docs/limits.md states those at which a model is refused.

MOST_DENSE_COORDINATES = 3000  # A dense Hessian then takes 72 MB a point.
MOST_HESSIAN_ENTRIES = 10_000_000  # Of a latent block.
MOST_OUTER_COORDINATES = 40  # A differenced outer Hessian then takes 1,700 inner solves.
MOST_QUADRATURE_OUTER = 20  # Under quadrature, where the coefficients are outer too.
MOST_PROMOTED_OUTER = 6  # Once the latent variables that a question names have joined them.
MOST_UNNESTED_COORDINATES = 40  # Importance sampling can hope to repair a hierarchy this large.
MOST_EXPLORED_AGAIN = 4  # In so few outer coordinates, a design can follow any shape.
MOST_RESAMPLED_COORDINATES = 100  # Beyond, a larger sample does little for the evidence.
MOST_HSU_COORDINATES = 200  # For "auto": each node takes an eigendecomposition.
MOST_CURVED_SCALARS = 40  # Deterministics that get a profile of their own.
MOST_TILTED_SCALARS = 400  # Scalars that get Tierney and Kadane's moments in a fit.
MOST_BALANCED_SCALARS = 600  # Scalars whose draws are balanced against their marginals.
MOST_TRACKED_SCALARS = 1000  # Elements of Deterministics that go through the check.
MOST_INTEGRATED_ELEMENTS = 4  # Each element of a nested moment costs a density; more use the draws.
MOST_SHARED_ELEMENTS = 50  # An element of a larger Deterministic gets a graph of its own.
MOST_PREDICTIVE_VALUES = 64  # Each value's density is computed beside all others of its batch.
PAIR_DRAWS_BELOW_DIMENSION = 300  # A covariance gets more draws where they are small to hold.
MOST_TILTED_DRAWS = 1024  # For the correction to each predictive density.
FEWEST_CHAINS, MOST_CHAINS = 32, 64  # Fewer could not judge their own mixing.
MOST_CHAIN_POINTS = 2**13  # Kept for each unit of `budget_scale`, and as many again.
MOST_PRIOR_STARTS = 48  # Coordinates that cold chains draw from their priors, at 241 values each.
MOST_WATCHED_SCALARS = 200  # They decide when chains stop. All are judged afterwards.
MOST_METRIC_COORDINATES = 700  # Up to here, the chains' metric may stretch any direction.
MOST_CHECKED_POINTS = 2**15
MOST_SAMPLE_POINTS = 2**19
MOST_OUTER_POINTS = 2**21
MOST_DESIGN_NODES = 2048  # Interpolation inverts a dense matrix of this order.
MOST_REMEMBERED = 24  # Entries of each cache of a `Laplace` object.
MOST_REMEMBERED_NESTINGS = 6  # Fewer, since each may hold `DESIGN_ELEMENTS`.

# Reading a model, and the machine.

# _api/assemble.py
# Of a Deterministic that is too large to track. Too many for each to get a profile of its own.
WATCHED_ELEMENTS = MOST_CURVED_SCALARS + 1

# _core/machine.py
ASSUMED_BYTES = 16e9  # Where the system does not say.

# The search for modes.

# _core/fit/multimodal.py
MOST_COMPONENTS = 24  # The relabellings of four components. Each costs a fit.

# _core/modes/screening.py
SHAPE_SECONDS = 0.005  # For the lines that tell which coordinates are concave.
FIRST_LOOK_SECONDS = 0.004  # For all first lines through the priors.
SCREEN_SECONDS = 0.5  # For lines that keep showing new bumps, and for the joint draws.
MOST_SCREENED = 48  # Coordinates, from the smallest variables.
SCREEN_BATCH_ELEMENTS = 500_000
LEAST_AFFORDED = 450  # Points on a rugged line, whatever they cost.

# _core/modes/survey.py
MOST_ROUNDS, MOST_MODES = 10, 100  # The search ends there, and admits what it may lack.
# Where a batch costs this much whatever its size, as an ODE's does, Newton takes only the highest
# starts, and of those only the ones that no known mode explains.
COSTLY_CALL_SECONDS = 0.005

# _core/nested/restarts.py
DRAWS_SECONDS = 0.02  # For the inner solves at draws from the outer priors.
CLIMBS_SECONDS = 0.02  # For restarts beyond the first, which is made at any cost.
MOST_OUTER_MODES = 8  # The search ends there, and admits what it may lack.

# Nested fits.

# _core/fit/sample.py
COSTLY_POINT_SECONDS = 5e-5  # The usual points then take longer than a small fit.

# _core/nested/conditional.py
# Fresh solves get a larger budget if a typical node's is above this, if its factor alone is poor,
# or if the outer density is awkward.
BAD_FIT, URGENT_SOLVE_SECONDS = 2.0, 10.0
WAVE_SECONDS = 0.3  # Of drawing, between reports of progress.

# _core/nested/factor_choice.py
SMALL_FACTOR = 5000  # Parameters. Up to here interpolation costs too little to avoid.
MOST_KEPT = 10_000_000  # The parameters of all nodes that lend or are interpolated.
MOST_INTERPOLATING_NODES = 400  # For a large factor, where each adds to every draw's cost.
MOST_INTERPOLATION_SECONDS = 5e-4  # For one draw's factor.

# _core/nested/hessian.py
# Assembly is tried first where a product for every column would take longer than the first, and
# afterwards where those for the colours take longer than the second.
COSTLY_COLUMNS_SECONDS, COSTLY_COLOURS_SECONDS = 0.2, 1e-4

# _core/nested/outer.py
# From this many coordinates and this cost of a Hessian, quasi-Newton steps come first.
FEWEST_APPROACHED, COSTLY_HESSIAN_SECONDS = 3, 0.02
SURVEY_ELEMENTS = 4_000_000  # The Hessians that are held at once, where none is kept.

# _core/nested/placement.py
COSTLY_ARMS_SECONDS = 0.3  # Beyond this, and the nodes' own cost, fewer probes are made.
LONGEST_DESIGN = 2  # Times its budget, for the sake of a quadratic trend.

# _core/nested/series.py
SHARE_OF_DESIGN = 0.5  # Of the cost of its inner solves, which the corrections may add.

# Questions.

# _core/formulas/line_sampling.py
KNOT_SECONDS = 2e-6  # The quadrature's own work on one knot.

# _core/formulas/tail_sampler.py
MOST_PROBES = 2048
MOST_ACTIVE = 600  # Dimensions in which directions are sought.
MOST_LINES = 4096

# _queries/covariance_matrix.py
MOST_EXPANDED_ELEMENTS = 12  # Each pair of them costs maximisations of its own.

# _queries/discrete.py
MOST_REPEATS = 16  # Draws of the discrete variables at each draw of the others.
REPEATED_ELEMENTS = 20_000_000  # Fewer, down to two, where they would take more work.
MOST_ENUMERATED_ELEMENTS = 500_000_000  # Of an exact inner mean, at all draws.

# _queries/tails.py
TAIL_SECONDS = 1.0  # Lines for one tail area of a scalar.
MANY_TAILS_SECONDS = 3.0  # Lines for all the tail areas of a large array.
MOST_MEASURED_VALUES = 24  # Of one scalar. The rest lie between them.
MOST_SEPARATE_ELEMENTS = 8  # Each gets a density of its own; more use the fit's.
