"""Sizes past which a request is taken for a mistake, and refused before any allocation."""

from .errors import DataError

STATES = 200  # the kernels keep a state in one byte
COEFFICIENTS = 2_000
NUMLIST = 10_000
OUTPUT_VALUES = 1_000_000_000
RECORD_VALUES = 16  # numbers that a stacked record takes, besides its values
EXACT_WEIGHTED_SUBJECTS = 5_000
WEIGHT_RATIO = 1e16  # beyond it, a small weight is lost in the rounding of a large one
WEIGHT_SCALE = 1e100  # beyond it, or its inverse, squares overflow


def check_output(size: int, what: str, remedy: str) -> None:
    """Refuse a result of more than OUTPUT_VALUES numbers."""
    if size > OUTPUT_VALUES:
        raise DataError(
            f"{what} would make {size:,} values ({size * 8 / 1e9:,.0f} GB), and the limit is "
            f"{OUTPUT_VALUES:,}. {remedy}"
        )
