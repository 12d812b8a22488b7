"""Fast paths for small tables with normal intercepts, by Laplace's method. For NumPy arrays.

The general search costs such a fit far more in calls than in arithmetic. Here one pass over the
rows gives the exact gradient and Hessian, so Newton's method needs about five.
"""
