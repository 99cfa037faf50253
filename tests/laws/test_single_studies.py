"""Studies at the edge of a law, which a short run of the generator would seldom reach."""

from laws import test_laws as laws
from laws.studies import study_with


def test_subjects_without_weight_make_no_clusters():
    laws.frequencies(
        study_with(
            seed=895428,
            process="recovery",
            size="30",
            ticks="fine",
            first_state="mixed",
            weights="frequency with zeros",
            subset="by id",
            origin="landmark, well",
            by="two",
            analysis="curve",
            variance="clustered",
        )
    )


def test_no_weight_decides_a_variance_that_is_only_rounding():
    laws.every_spelling_at_once(
        study_with(
            seed=209448,
            process="competing risks",
            size="300",
            ticks="fine",
            loss="by arm",
            weights="sampling with zeros",
            subset="by id",
            origin="stack",
            times="nothing between",
            censoring="arm and g",
            analysis="glm",
            thresholds="lowered",
        )
    )


def test_a_separated_fit_is_told_wherever_rounding_stops_it():
    laws.frequencies(
        study_with(
            seed=235396,
            process="recovery",
            size="30",
            entry="late",
            loss="by arm",
            weights="frequency with zeros",
            layout="dated",
            subset="by subject",
            origin="landmark",
            by="arm",
            censoring="state",
            analysis="curve",
        )
    )


def test_an_outcome_that_is_the_rounding_of_0_is_0():
    laws.weights_of_zero(
        study_with(
            seed=920156,
            process="competing risks",
            size="300",
            weights="frequency with zeros",
            clock="dates",
            rows="shuffled",
            subset="by row",
            outcomes="time ill",
            times="early",
            censoring="arm and g",
            analysis="check_fit",
            link="log",
        )
    )


def test_a_robust_variance_that_is_only_rounding_makes_no_test():
    laws.scale_of_sampling_weights(
        study_with(
            seed=991729,
            process="recurrent events",
            size="30",
            ticks="fine",
            entry="late",
            weights="sampling with zeros",
            origin="landmark, well",
            times="early",
            analysis="check_censoring",
            terms="constant in men",
        )
    )


def test_the_warning_of_few_clusters_heeds_every_outcome():
    laws.company_and_order_of_warnings(
        study_with(
            seed=20815,
            process="recovery",
            entry="late",
            first_state="mixed",
            loss="by x",
            weights="sampling",
            subset="by id",
            origin="stack",
            outcomes="two",
            times="early",
            order="reversed",
            analysis="compare",
            variance="clustered",
        )
    )


def test_a_whole_curve_tells_of_an_infinite_coefficient():
    laws.every_spelling_at_once(
        study_with(
            seed=643323,
            process="illness-death",
            size="30",
            entry="gaps",
            first_state="mixed",
            loss="by x",
            weights="sampling",
            rows="shuffled",
            cuts="stays",
            subset="column",
            by="two",
            censoring="state",
            analysis="curve",
        )
    )


def test_a_constant_outcome_has_no_interval_of_its_slope():
    laws.every_spelling_at_once(
        study_with(
            seed=484472,
            size="30",
            ticks="fine",
            loss="by arm",
            weights="frequency",
            layout="competing risks",
            states="numbers",
            levels="categories of digits",
            rows="shuffled",
            frame="Polars",
            arguments="arrays",
            subset="column",
            origin="starting at",
            outcomes="time alive",
            times="nothing between",
            by="arm",
            censoring="state",
            analysis="score",
            thresholds="lowered",
        )
    )


def test_a_lone_censoring_makes_no_robust_test():
    laws.every_spelling_at_once(
        study_with(
            seed=226712,
            process="illness-death",
            size="30",
            entry="gaps",
            first_state="mixed",
            loss="by arm",
            reasons="named",
            weights="sampling with zeros",
            measurements="visits that expire",
            clock="years",
            ids="large numbers",
            states="numbers",
            levels="categories",
            rows="sorted by state",
            index="repeated",
            frame="dict",
            cuts="stays",
            subset="by row",
            times="late",
            analysis="check_censoring",
            terms="constant in men",
            thresholds="lowered",
        )
    )


def test_copies_count_in_the_size_of_a_cluster():
    laws.frequencies(
        study_with(
            seed=54469,
            process="illness-death",
            ticks="fine",
            entry="late",
            loss="by x, then by arm",
            reasons="named",
            weights="frequency",
            cuts="stays",
            switching="by censor",
            subset_comes="last",
            outcomes="time ill",
            times="early",
            method="infinitesimal",
            censoring="x",
            analysis="score",
            variance="clustered",
        )
    )


def test_a_separated_check_of_censoring_says_so():
    laws.frequencies(
        study_with(
            seed=338331,
            size="30",
            ticks="fine",
            loss="by x, then by arm",
            reasons="named",
            weights="frequency",
            measurements="visits that expire",
            switching="by censor",
            subset="measurement",
            subset_comes="last",
            origin="landmark, well",
            times="late",
            analysis="check_censoring",
            terms="marker",
            thresholds="lowered",
        )
    )


def test_a_fit_that_only_rounding_keeps_from_its_maximum_is_a_fit():
    laws.frequencies(
        study_with(
            seed=966407,
            process="competing risks",
            ticks="fine",
            entry="late",
            loss="by x",
            reasons="named",
            weights="frequency with zeros",
            measurements="visits",
            clock="zoned dates",
            switching="by censor",
            subset="by row",
            subset_comes="last",
            origin="starting at",
            outcomes="well",
            censoring="by reason",
            late_entry="weight",
            analysis="score",
        )
    )


def test_stored_values_that_are_the_rounding_of_0_get_no_interval():
    laws.route_through_the_table(
        study_with(
            seed=537099,
            process="competing risks",
            size="300",
            weights="sampling",
            layout="wide",
            clock="float32",
            ids="none",
            states="categories",
            levels="categories",
            rows="reversed",
            index="backwards",
            arguments="arrays",
            cuts="stays",
            subset="column",
            origin="landmark",
            outcomes="time ill",
            times="early",
            order="reversed",
            by="current",
            censoring="state",
            analysis="glm",
            terms="one level",
            variance="clustered",
            thresholds="lowered",
        )
    )
