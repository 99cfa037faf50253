"""From the layout of a table to each subject's checked path."""
