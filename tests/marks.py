"""Marks for tests of exact identities, whose small or odd cohorts rightly draw warnings."""

import pytest

small_sample = pytest.mark.filterwarnings("ignore:Few of the .* weigh on")
few_events = pytest.mark.filterwarnings("ignore:Too few events were seen")
ends_at_events = pytest.mark.filterwarnings("ignore:Of the .* subjects who are censored")
one_mean = pytest.mark.filterwarnings("ignore:The model has one mean for all values")
