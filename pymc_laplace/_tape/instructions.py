"""The instruction set of ``scalar_kernels``, in a module that does not load Numba.

An instruction is a row (operation, result, a, b, c) of registers. Every register holds a float for
each of several lanes, which are the members of a batch. Truth values are 0 and 1.

Numba's cache looks only at the kernels' own file, so touch that after a change here.
"""

(
    MULTIPLY_ADD, MULTIPLY, ADD, SUBTRACT, DIVIDE, SELECT,
    # Between a register and the element ``a + b * step`` of each lane's memory.
    LOAD, STORE,
    LITERAL,  # Element a of the table of numbers.
    EXP, LOG, SQRT, LOG1P, EXPM1, POWER, ABS, SIGN, TANH, SIN, COS, LOG_GAMMA, MAXIMUM, MINIMUM,
    LESS, AT_MOST, EQUAL,
) = range(26)  # fmt: skip

LANES = 64  # Enough to repay the dispatch, and few enough for the registers to stay in cache.
SOLVED, STIFF, FAILED = range(3)  # How the integration of one problem ends.
