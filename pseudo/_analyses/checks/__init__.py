"""Whether the assumptions of an analysis hold, and what to do where they do not."""
