"""`estimate` and `transition_probabilities`."""
