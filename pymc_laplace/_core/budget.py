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
LOOP_RESTART_NANOSECONDS = 6  # Each time that NumPy begins its innermost loop again.
PERFORM_NANOSECONDS = 20_000  # One point through an Op that has no rule.
PERFORM_ELEMENT_NANOSECONDS = 10  # Each element of that Op's inputs.
THREADED_NANOSECONDS = 3e6  # Below this much work, starting threads costs more than it saves.
SUMMARY_NANOSECONDS = 20  # Sorting and binning one value of a sample.
KERNEL_NANOSECONDS = 4  # One entry of an interpolation basis.
NUMBA_COMPILE_SECONDS = 15.0  # A scan and its gradient.
CALLS_PER_FIT = 40  # Batches of Hessian products, to set against that compile.
# A value, a gradient and a Hessian product in PyTensor's Python linker.
INTERPRETED_SECONDS = (2e-4, 5e-4, 1e-3)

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
# Per latent coordinate: a probe of ε₀, a point on a line, a quadrature node, and a skewed draw.
LATENT_PROBE_SECONDS = 1e-8
LATENT_LINE_SECONDS = 2e-8
LATENT_NODE_SECONDS = 5e-8
LATENT_DRAW_SECONDS = 6e-8

# Memory caps, in float64 elements. The tolerance scales none of them.

RESULT_MEMORY_SHARE = 0.25  # Of the machine's memory, for the draws of one result.
SAMPLE_ELEMENTS = 25_000_000  # A sample's points, times its coordinates and scalars.
DESIGN_ELEMENTS = 30_000_000  # The Hessians that a design keeps.
OUTER_SAMPLE_ELEMENTS = 20_000_000  # Those that an outer sample keeps.
PATTERN_PROBE_ELEMENTS = 4_000_000  # The probes of one round of the search for a sparsity pattern.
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
MOST_AUTOMATIC_OUTER = 24  # Beyond this, "auto" integrates out the longest vectors of scales too.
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
MOST_STORED_DENSITIES = 5000  # A larger Deterministic is left out of the `marginals` group.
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
MOST_REMEMBERED_GRAPHS = 32  # Of expressions, which outlive the data.
