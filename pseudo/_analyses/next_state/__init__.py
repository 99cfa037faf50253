"""The multinomial logit, and `next_state`, which fits it to the transitions out of a state."""
