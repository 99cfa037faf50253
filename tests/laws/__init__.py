"""The generator of whole studies, and the laws that they obey."""
