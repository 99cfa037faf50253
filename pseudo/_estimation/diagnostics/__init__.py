"""Warnings that an answer rests on almost nobody."""
