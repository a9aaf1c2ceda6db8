"""Columns of numbers from ``.npy`` files, and from text as programs and spreadsheets save it."""
