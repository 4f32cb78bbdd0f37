"""numba loops on plain NumPy arrays.

Importing a module here imports numba, so callers import them inside functions.
"""
