"""The window: the past values from which a step is predicted, and its matrix M, in blocks of rows.

This room knows no chemistry, so it serves molecules and general linear systems alike.
"""
