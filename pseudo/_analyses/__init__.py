"""From pseudo-observations to results: each analysis computes, then checks, then shows."""
